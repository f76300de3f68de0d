package operator

import (
	"log/slog"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Minted is the answer to minting.
type Minted struct {
	Token       string `json:"token"`
	ExpiresAtMs int64  `json:"expiresAtMs"`
	GrantID     string `json:"grantId"`
	TokenID     string `json:"tokenId"`
	BaseURL     string `json:"baseUrl"`
	// For a run: the variables to set in its child, and those to remove first.
	Env   map[string]string `json:"env,omitempty"`
	Unset []string          `json:"unset,omitempty"`
	// CA is the root, in PEM, that its child must trust beside its own.
	CA string `json:"ca,omitempty"`
	// Hide lists the broker's own secret files, for a run on its machine.
	Hide []string `json:"hide,omitempty"`
}

func (a *API) mint(r *request, in grant.Request) (any, error) {
	m, err := a.Grants.Mint(r.Context(), r.actor, in)
	if err != nil {
		return nil, err
	}
	return a.minted(r, m, in.Run), nil
}

func (a *API) minted(r *request, m *grant.Minted, run bool) Minted {
	out := Minted{Token: m.Token, ExpiresAtMs: m.Grant.ExpiresAt.UnixMilli(), GrantID: m.Grant.ID, TokenID: m.TokenID, BaseURL: a.BaseURL}
	if run {
		out.Env, out.Unset, out.CA = a.environment(m), catalog.KeyVariables(), a.CA
		if wire.PeerOf(r.Context()).Local {
			out.Hide = a.SecretFiles
		}
	}
	return out
}

func (a *API) listGrants(r *request) (any, error) {
	limit, err := r.number("limit", 1000)
	if err != nil {
		return nil, err
	}
	return a.Grants.List(r.Context(), r.actor, r.URL.Query().Get("live") != "true", limit)
}

func (a *API) getGrant(r *request) (any, error) {
	return a.Grants.Get(r.Context(), r.actor, consent.Public(r.id()))
}

func (a *API) revoke(r *request, in struct {
	TokenID string `json:"tokenId"`
}) (any, error) {
	if err := a.Grants.Revoke(r.Context(), r.actor, consent.Public(r.id()), in.TokenID); err != nil {
		return nil, err
	}
	return a.getGrant(r)
}

// attach answers at once and then stays open. The grant ends when the client goes away, which net/http sees once the body is read.
func (a *API) attach(r *request, _ struct{}) (any, error) {
	attached := false
	err := a.Grants.Attach(r.Context(), r.actor, r.id(), a.Stopping, func() {
		attached = true
		_ = http.NewResponseController(r.w).Flush() // a client that left ends the context
	})
	if err != nil && attached {
		slog.Error("a run ended, but its grant was not revoked and will lapse within a minute", "grantId", r.id(), "cause", err)
		return nil, nil
	}
	return nil, err
}

func (a *API) refuse(r *request, _ struct{}) (any, error) {
	return a.Approvals.Refuse(r.Context(), r.actor, r.id())
}
