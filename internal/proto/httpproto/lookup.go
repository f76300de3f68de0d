package httpproto

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/github"
)

// This file asks an upstream what an id stands for, with the call's own credential. The caller never sees the answer.

const (
	lookUpTimeout = 15 * time.Second
	maxLookUpSize = 1 << 20
)

// nameKey names a look-up whose outcome is remembered. The minute makes the memory short, because a resource can be renamed.
type nameKey struct {
	// injector stands for the credential, and for the repositories to which its token is narrowed.
	injector *injector
	id       string
	minute   int64
}

// lookUpID returns the name of the resource with an id. It asks the upstream at most once a minute.
func (s *nameSearch) lookUpID(id string) (string, error) {
	return s.f.broker.names.Get(nameKey{s.f.injector, s.kind + " " + id, time.Now().Unix() / 60}, func() (string, error) {
		// An id has a slash only where its form allows one, as Bitbucket's does between the workspace and the repository.
		escaped := strings.ReplaceAll(url.PathEscape(id), "%2F", "/")
		return s.lookUpAt(&catalog.Place{LookUp: &s.naming.IDs.LookUp}, catalog.Variables{"id": escaped})
	})
}

// lookUpAt returns the name that a place's look-up yields. It is never remembered: the base of a pull request, say, can change at any time.
func (s *nameSearch) lookUpAt(place *catalog.Place, variables catalog.Variables) (string, error) {
	answer, err := s.f.lookUp(place.LookUp.Host, variables.Fill(place.LookUp.Path), nil)
	if err != nil {
		return "", err
	}
	value := answer.Get(place.LookUp.Field).Str
	if value == "" && place.Optional {
		return "", nil
	}
	return s.lookedUp(place.Prefix+value, value != "")
}

// lookUpNode returns the repository or the ref that an id in GitHub's GraphQL stands for.
func (s *nameSearch) lookUpNode(target github.Target) (string, error) {
	request, _ := json.Marshal(map[string]any{"query": github.NodeQuery, "variables": map[string]string{"id": target.Node}}) // Texts always encode.
	answer, err := s.f.lookUp(s.f.ticket.Host, "/graphql", request)
	if err != nil {
		return "", err
	}
	name, known := target.Read(answer.Get("data.node"))
	if known && name == "" {
		return "", nil
	}
	return s.lookedUp(name, known)
}

func (s *nameSearch) lookedUp(name string, known bool) (string, error) {
	name, err := s.normalize(name)
	if !known || err != nil {
		what := catalog.ResourceNoun(s.kind)
		if s.kind == audit.Refs {
			what = "branch"
		}
		return "", &gate.Untold{Why: fmt.Errorf("%s named no %s when it was asked what the call refers to", s.f.ticket.Credential.Provider, what)}
	}
	return name, nil
}

// lookUp sends a GET, or a POST if there is a body, and returns the JSON answer. One call sends the same request only once.
func (f *flight) lookUp(host, target string, body []byte) (gjson.Result, error) {
	key := host + target + string(body)
	if answer, asked := f.lookedUp[key]; asked {
		return answer, nil
	}
	ctx, cancel := context.WithTimeout(f.context(), lookUpTimeout)
	defer cancel()
	resp, err := f.sendLookUp(ctx, host, target, body)
	if err != nil {
		return gjson.Result{}, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxLookUpSize))
	if err != nil {
		return gjson.Result{}, f.broker.Egress.Explain(host, err)
	}
	// The status is not passed on, since it would tell the caller which ids exist outside its grant.
	if resp.StatusCode != http.StatusOK || !json.Valid(text) {
		text = nil
	}
	if f.lookedUp == nil {
		f.lookedUp = map[string]gjson.Result{}
	}
	f.lookedUp[key] = gjson.ParseBytes(text)
	return f.lookedUp[key], nil
}

func (f *flight) sendLookUp(ctx context.Context, host, target string, body []byte) (*http.Response, error) {
	credential := f.ticket.Credential
	if !credential.Reaches(host) {
		return nil, &gate.Untold{Why: errors.New("it gives an id, and the credential may not go to " + host + " to look that up")}
	}
	scheme, err := f.broker.Egress.Check(ctx, host, credential.Owner == identity.OperatorID)
	if err != nil {
		return nil, err
	}
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	r, err := http.NewRequestWithContext(ctx, method, scheme+"://"+host+target, bytes.NewReader(body))
	if err != nil {
		return nil, &gate.Untold{Why: errors.New("it gives an id that cannot stand in a path")}
	}
	r.Header = http.Header{"User-Agent": {"keyvalet"}, "Accept": {"application/json"}}
	if body != nil {
		r.Header.Set("Content-Type", "application/json")
	}
	injector, err := f.injectorFor(catalog.BuiltIn(credential.Provider).Credential.HostAuth[host])
	if err != nil {
		return nil, err
	}
	if err := f.ticket.RecordLookUp(host, method, r.URL.EscapedPath()); err != nil {
		return nil, err
	}
	if _, err := injector.Inject(r); err != nil {
		return nil, f.broker.Egress.Explain(host, err)
	}
	resp, err := injector.needs.Client.RoundTrip(r)
	if err != nil {
		return nil, f.broker.Egress.Explain(host, err)
	}
	return resp, nil
}
