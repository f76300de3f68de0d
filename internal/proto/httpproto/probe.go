package httpproto

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Verdict says whether a key works.
type Verdict struct {
	OK      bool   `json:"ok"`
	Status  int    `json:"status"`
	Message string `json:"message"`
}

// Test makes one harmless call with a credential: the one that the catalogue names for its provider, or else a GET of path.
// The call passes the gate like any other, under a grant that is made for it and revoked afterwards.
func (b *Broker) Test(ctx context.Context, actor identity.Actor, requestID, id, path string) (_ Verdict, err error) {
	c, err := b.Vault.Get(ctx, actor.ID, id)
	if err != nil {
		return Verdict{}, err
	}
	if c.Protocol() != "" {
		works, found, err := b.TestServer(ctx, actor, c)
		return Verdict{OK: works, Message: found}, err
	}
	probe := &catalog.Probe{Method: http.MethodGet, Path: path}
	if p := catalog.BuiltIn(c.Provider); path == "" && p != nil {
		probe = cmp.Or(p.Credential.Test, probe)
	}
	if probe.Path == "" {
		return Verdict{}, fault.Invalid("no harmless call is known for %s", c.Provider).Try("name a path to GET: keyvalet credential test %s --path /…", id)
	}
	// The answer's body goes to nobody, so the provider's own test may use a sensitive capability.
	all, err := b.Catalog.For(actor.ID).Of(ctx, c.Provider)
	if err != nil {
		return Verdict{}, err
	}
	scope := c.Provider
	raw, _, _ := strings.Cut(probe.Path, "?")
	if parsed, err := catalog.ParsePath(raw); err == nil && path == "" {
		scope = cmp.Or(catalog.Best(all, probe.Method, parsed), &catalog.Capability{ID: scope}).ID
	}
	minted, err := b.Grants.Mint(ctx, actor, grant.Request{
		Capabilities: []string{scope}, Credential: id, Context: map[string]string{"workspaceId": c.WorkspaceID, "groupId": c.GroupID},
	})
	if err != nil {
		return Verdict{}, err
	}
	defer func() { err = errors.Join(err, b.Grants.Revoke(ctx, actor, minted.Grant.ID, "")) }()
	call := &Call{RequestID: requestID, Door: "test", Credential: id, Method: probe.Method, Target: probe.Path, Header: http.Header{}, Body: Bytes(probe.Body)}
	if probe.Body != "" {
		call.Header.Set("Content-Type", "application/json")
	}
	for name, value := range probe.Headers {
		call.Header.Set(name, value)
	}
	answer, err := b.Do(ctx, gate.Principal{Pass: grant.Pass{Grant: minted.Grant, TokenID: minted.TokenID}}, call)
	if err != nil {
		return Verdict{}, err
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(io.LimitReader(answer.Body, 4<<20))
	return judge(probe, answer.Status, body), err
}

func judge(probe *catalog.Probe, status int, body []byte) Verdict {
	v, meaning := Verdict{Status: status}, "the answer does not show whether the key works"
	switch {
	case status/100 == 2 && (probe.OKField == "" || gjson.GetBytes(body, probe.OKField).Bool()):
		v.OK, meaning = true, "the key works"
	case status/100 == 2 || status == http.StatusUnauthorized || status == http.StatusBadRequest:
		meaning = "the provider refused the key"
	case status == http.StatusForbidden:
		meaning = "the provider refused the key, or it lacks the permission for this call"
	}
	v.Message = fmt.Sprintf("%s (%s %s answered %d)", meaning, probe.Method, probe.Path, status)
	return v
}
