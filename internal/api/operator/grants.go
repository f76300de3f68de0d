package operator

import (
	"log/slog"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/learn"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func (a *API) mountGrants(t route.Table) {
	a.add(t, "POST /aivault/tokens/proxy", route.Owners, "Mint a token", taking(a.mint).needs("capabilities").created())
	a.add(t, "GET /api/grants?live=BOOL&limit=N", route.Owners, "List your grants", answering(a.listGrants))
	a.add(t, "GET /api/grants/{id}", route.Owners, "Show a grant", answering(a.getGrant))
	a.add(t, "PATCH /api/grants/{id}", route.Owners, "Change limits; one that is left out stays, and null removes it",
		answering(a.updateGrant).reads(limitsPatch{}))
	a.add(t, "GET /api/grants/{id}/learn", route.Owners, "Work out the narrowest grant that admits what this one did", answering(a.learn))
	a.add(t, "POST /api/grants/{id}/revoke", route.Owners, "Revoke a grant, or one of its tokens", taking(a.revoke))
	a.add(t, "POST /api/grants/{id}/attach", route.Owners, "Keep a run's grant alive while this answer stays open", streaming(nil, a.attach))
	a.add(t, "POST /api/access-requests/{id}/approve", route.Owners, "Approve a request for more, or a call that awaits approval",
		changing(a.Approvals.Allow))
	a.add(t, "POST /api/access-requests/{id}/deny", route.Owners, "Deny a request for more, or a call that awaits approval", taking(a.refuse))
}

// Minted is the answer to minting.
type Minted struct {
	Token       string `json:"token"`
	ExpiresAtMs int64  `json:"expiresAtMs"`
	GrantID     string `json:"grantId"`
	TokenID     string `json:"tokenId"`
	BaseURL     string `json:"baseUrl"`
	// Env lists the variables that a run sets for its child, and Unset lists those that it removes first.
	Env   map[string]string `json:"env,omitempty"`
	Unset []string          `json:"unset,omitempty"`
	// Servers lists the databases and SSH hosts for which a run opens a loopback listener.
	Servers []Server `json:"servers,omitempty"`
	// CA has the roots, in PEM, that the run's child must trust beside its own.
	CA string `json:"ca,omitempty"`
	// Hide lists the broker's own secret files, which a run on the same machine hides from its child.
	Hide []string `json:"hide,omitempty"`
}

func (a *API) mint(r *request, in grant.Request) (Minted, error) {
	m, err := a.Grants.Mint(r.Context(), r.actor, in)
	if err != nil {
		return Minted{}, err
	}
	return a.minted(r, m, in.Run)
}

func (a *API) minted(r *request, m *grant.Minted, run bool) (Minted, error) {
	out := Minted{Token: m.Token, ExpiresAtMs: m.Grant.ExpiresAt.UnixMilli(), GrantID: m.Grant.ID, TokenID: m.TokenID, BaseURL: a.BaseURL}
	if !run {
		return out, nil
	}
	roots, err := a.rootsFor(r.Context(), m.Grant)
	if err != nil {
		return Minted{}, err
	}
	if out.Servers, err = a.serversOf(r.Context(), m.Grant); err != nil {
		return Minted{}, err
	}
	out.Env, out.Unset, out.CA = a.environment(m), catalog.KeyVariables(), roots
	if wire.PeerOf(r.Context()).Local {
		out.Hide = a.SecretFiles
	}
	return out, nil
}

func (a *API) listGrants(r *request) ([]grant.View, error) {
	limit, err := r.number("limit", 1000)
	if err != nil {
		return nil, err
	}
	return a.Grants.List(r.Context(), r.actor, r.URL.Query().Get("live") != "true", limit)
}

func (a *API) getGrant(r *request) (grant.View, error) {
	return a.Grants.Get(r.Context(), r.actor, consent.Public(r.id()))
}

func (a *API) learn(r *request) (*learn.Learned, error) {
	return a.Learn.From(r.Context(), r.actor, consent.Public(r.id()))
}

func (a *API) revoke(r *request, in struct {
	TokenID string `json:"tokenId"`
}) (grant.View, error) {
	if err := a.Grants.Revoke(r.Context(), r.actor, consent.Public(r.id()), in.TokenID); err != nil {
		return grant.View{}, err
	}
	return a.getGrant(r)
}

// attach answers at once and then stays open. The grant ends when the client goes away, which net/http sees once the body is read.
func (a *API) attach(r *request) error {
	if err := r.decode(&struct{}{}); err != nil {
		return err
	}
	attached := false
	err := a.Grants.Attach(r.Context(), r.actor, r.id(), a.Stopping, func() {
		attached = true
		_ = http.NewResponseController(r.w).Flush() // If the client has left, its context ends too.
	})
	if err != nil && attached {
		slog.Error("a run ended, but its grant was not revoked and will lapse within a minute", "grantId", r.id(), "cause", err)
		return nil
	}
	return err
}

func (a *API) refuse(r *request, _ struct{}) (*grant.Grant, error) {
	return a.Approvals.Refuse(r.Context(), r.actor, r.id())
}
