package httpproto

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// This file answers the gate's questions about a call. The ones about models and cost are answered in models.go and bill.go.

const (
	// MaxTargetBytes bounds a call's path and query together.
	MaxTargetBytes = 64 << 10
	// shownBytes is how much of a body, and of each header, is shown to the person who is asked to approve a call.
	shownBytes = 2 << 10
)

// Parse implements gate.Request.
func (f *flight) Parse(t *gate.Ticket) (err error) {
	f.ticket = t
	// This comes first, so that nothing is decided by a header which the upstream will not get.
	dropNamedByConnection(f.call.Header)
	if err := f.readSmallBody(); err != nil {
		return err
	}
	if len(f.call.Target) > MaxTargetBytes {
		return fault.New(fault.TooLarge, "the path and query are longer than %d KiB", MaxTargetBytes>>10).Try("send the data in the body")
	}
	path, query, _ := strings.Cut(f.call.Target, "?")
	if f.path, err = catalog.ParsePath(path); err != nil {
		return err
	}
	if strings.ContainsFunc(query, unicode.IsControl) || strings.Contains(query, "#") {
		return fault.Policy("the query has a control character or a #").Try("percent-encode it")
	}
	f.query = catalog.Escape(query, " ")
	return nil
}

// Fit implements gate.Request. The longer a capability's prefix, the closer the fit.
// Of two with the same prefix, one that covers only some operations is closer than one that covers all.
func (f *flight) Fit(c *catalog.Capability, credential *vault.Credential) int {
	if !slices.Contains(c.Allow.Methods, f.call.Method) {
		return 0
	}
	if native := f.call.native; native != nil && native.awsService != "" && credential != nil {
		if cmp.Or(c.Variant(), &credential.Auth).Service != native.awsService {
			return 0
		}
	}
	fit := 2 * c.Covers(f.path)
	if fit == 0 || c.Operations == nil {
		return fit
	}
	if operations, err := f.operations(c.Operations.Format); err != nil || !c.Operations.Admits(operations) {
		return 0
	}
	return fit + 1
}

// Resembles implements gate.Request.
func (f *flight) Resembles(c *catalog.Capability, fit int) bool {
	if c.Operations != nil && slices.Contains(c.Allow.Methods, f.call.Method) && slices.ContainsFunc(c.Allow.PathPrefixes, f.path.Touches) {
		// A request whose operations cannot be told might be any.
		operations, err := f.operations(c.Operations.Format)
		return err != nil || c.Operations.Admits(operations)
	}
	return c.CoversRespelled(f.call.Method, f.path, fit/2)
}

// Advise implements gate.Request.
func (f *flight) Advise(provider string, granted []*catalog.Capability) string {
	withVersion, _ := catalog.ParsePath("/v1" + f.path.Raw) // A path that does not parse matches no capability.
	method := f.call.Method
	best := catalog.Best(granted, method, withVersion)
	isGraphQL := func(c *catalog.Capability) bool {
		return c.Operations != nil && c.Operations.Format == catalog.GraphQL && c.Covers(f.path) > 0
	}
	builtIn := catalog.BuiltIn(provider)
	switch {
	case method == http.MethodGet && builtIn != nil && slices.ContainsFunc(builtIn.Capabilities, isGraphQL):
		return "send GraphQL by POST, as a JSON body; a mutation is never taken by GET"
	// A prefix that begins with a wildcard fits the longer path by chance, and says nothing about a missing version.
	case best != nil && slices.ContainsFunc(best.Allow.PathPrefixes, func(prefix string) bool { return strings.HasPrefix(prefix, "/v1") }):
		return "the path after the credential is the API's whole path, so begin it with /v1; an SDK's base URL may have to end in it"
	case !slices.Contains(catalog.Methods, method):
		return "use one of " + strings.Join(catalog.Methods, ", ")
	}
	return "no capability of " + provider + " does; the operator can add one and grant it: keyvalet capability create " + provider + "/NAME --provider " + provider +
		" --methods " + f.call.Method + " --paths " + fault.ShellQuote(fault.Clip(f.path.Raw, 200))
}

// Prepare implements gate.Content.
func (f *flight) Prepare(*gate.Ticket) error {
	if f.parsed.failure != nil {
		return f.parsed.failure
	}
	for _, step := range [...]func() error{
		f.loadInjector, f.chooseHost, f.checkHeaders, f.checkQuery, f.checkPath, f.checkAddress,
		f.openUpload, f.limitBody, f.readForSigning, f.findTariff, f.observeOperation,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (f *flight) chooseHost() error { return f.ticket.ChooseHost(f.injector.needs.Region) }

func (f *flight) checkPath() error {
	prefix := f.injector.needs.PathPrefix
	if prefix != "" && strings.HasPrefix(strings.ToLower(f.path.Raw), strings.ToLower(prefix)) {
		return fault.Policy("the path begins with %s, where the broker puts the key", prefix).Try("leave that part out, or put the proxy token in the key's place")
	}
	return nil
}

func (f *flight) checkAddress() (err error) {
	f.scheme, err = f.broker.Egress.Check(f.context(), f.ticket.Host, f.ticket.Credential.Owner == identity.OperatorID)
	return err
}

// Show implements gate.Content.
func (f *flight) Show(t *gate.Ticket) (*grant.HeldCall, error) {
	// Of a push, the refs are what matters. Its pack can be of any size, and stays unread.
	push := f.pushIfAny()
	if f.parsed.failure != nil {
		return nil, f.parsed.failure
	}
	if push == nil {
		if err := f.readWhole("to be shown to its owner"); err != nil {
			return nil, err
		}
	}
	h := f.call.Header
	shown := &grant.HeldCall{
		Method: f.call.Method, Host: t.Host, Path: grant.Redact(strings.TrimSuffix(f.path.Raw+"?"+f.query, "?")),
		Bytes: int64(len(f.whole)), Socket: f.call.WebSocket != nil,
	}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		shown.Headers = append(shown.Headers, grant.Redact(fault.Clip(name+": "+strings.Join(h[name], ", "), shownBytes)))
	}
	if push != nil {
		showBody(shown, strings.NewReader("A git push that changes:\n"+strings.Join(push.Refs, "\n")))
		return shown, nil
	}
	body, _, err := f.decompress(bytes.NewReader(f.whole), h["Content-Encoding"])
	if errors.Is(err, scrub.ErrCoding) {
		body = bytes.NewReader(f.whole)
	} else if err != nil {
		return nil, err
	}
	showBody(shown, body)
	return shown, nil
}

func showBody(shown *grant.HeldCall, body io.Reader) {
	start, err := io.ReadAll(io.LimitReader(body, shownBytes+1))
	shown.Cut = len(start) > shownBytes || err != nil
	shown.Body = grant.Redact(strings.ToValidUTF8(string(start[:min(len(start), shownBytes)]), "\uFFFD"))
}
