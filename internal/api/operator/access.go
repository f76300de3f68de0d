package operator

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

func (a *API) mountAccess(mux *http.ServeMux) {
	s := a.Access
	for status, routes := range map[int]map[string]route{
		http.StatusCreated: {
			"POST /api/folders":                  changing(s.SaveFolder),
			"POST /api/records":                  changing(s.SaveRecord),
			"POST /api/records/{id}/authorities": changing(s.AddAuthority),
			"POST /api/requests":                 creating(s.Request),
		},
		http.StatusOK: {
			"GET /api/folders":                                 listing(s.Folders),
			"PATCH /api/folders/{id}":                          changing(s.SaveFolder),
			"DELETE /api/folders/{id}":                         deleting(s.DeleteFolder),
			"GET /api/records":                                 listing(s.Records),
			"GET /api/records/{id}":                            byID(s.Record),
			"PATCH /api/records/{id}":                          changing(s.SaveRecord),
			"DELETE /api/records/{id}":                         deleting(s.DeleteRecord),
			"GET /api/records/{id}/authorities":                byID(s.Authorities),
			"DELETE /api/records/{id}/authorities/{authority}": a.revokeAuthority,
			"GET /api/policies":                                listing(s.Policies),
			"PUT /api/policies/{id}":                           a.savePolicy,
			"POST /api/access/probe":                           creating(s.Probe),
			"POST /api/access/jobs/{id}":                       a.runJob,
			"GET /api/requests":                                a.listRequests,
			"GET /api/requests/{id}":                           byID(s.Get),
			"GET /api/requests/{id}/trace":                     byID(s.Trace),
			"POST /api/requests/{id}/approve":                  changing(s.Approve),
			"POST /api/requests/{id}/deny":                     changing(s.Deny),
			"POST /api/requests/{id}/release":                  changing(s.Release),
			"POST /api/requests/{id}/revoke":                   changing(s.Release),
			"POST /api/requests/{id}/renew":                    changing(s.Renew),
			"POST /api/requests/{id}/replay":                   byID(s.Replay),
			"POST /api/requests/{id}/claim":                    a.claim,
			"POST /api/requests/{id}/issue":                    taking(a.issue),
			"DELETE /api/requests/{id}/issuances/{issuance}":   a.dropIssuance,
			"GET /api/users/{id}/factors":                      byID(s.Factors),
			"POST /api/users/{id}/factors":                     taking(a.changeFactors),
		},
	} {
		for pattern, r := range routes {
			mux.Handle(pattern, a.serve(status, r))
		}
	}
	mux.HandleFunc("POST /share/{id}", a.openShare)
}

func (a *API) revokeAuthority(r *request) (any, error) {
	id := r.PathValue("authority")
	return Deleted{id, true}, a.Access.RevokeAuthority(r.Context(), r.actor, r.id(), id)
}

// savePolicy takes {KIND: {rules}}. The rules that it leaves out stay as they are.
func (a *API) savePolicy(r *request) (any, error) {
	var byKind map[string]json.RawMessage
	data, err := r.body()
	if err == nil {
		err = wire.Decode(data, &byKind)
	}
	if err == nil && len(byKind) == 1 {
		for kind := range byKind {
			return a.Access.SavePolicy(r.Context(), r.actor, r.id(), kind, func(rules *policy.Rules) error { return wire.Decode(data, rules) })
		}
	}
	return nil, cmp.Or(err, error(fault.Invalid("a policy has one kind").Try(`for example {"lease": {"maxMinutes": 60}}`)))
}

func (a *API) runJob(r *request) (any, error) {
	return map[string]string{"ran": r.id()}, a.Access.RunJob(r.Context(), r.actor, r.id())
}

func (a *API) listRequests(r *request) (any, error) {
	return a.Access.List(r.Context(), r.actor, cmp.Or(r.URL.Query().Get("view"), "all"))
}

func (a *API) claim(r *request) (any, error) {
	token, err := a.Access.Claim(r.Context(), r.actor, r.id())
	return map[string]string{"issuanceToken": token}, err
}

// Issued is the answer to issuing: a link, or a token.
type Issued struct {
	IssuanceID string `json:"issuanceId"`
	ShareURL   string `json:"shareUrl,omitempty"`
	*Minted
}

func (a *API) issue(r *request, in lease.IssueInput) (any, error) {
	in.Address, in.UserAgent = wire.PeerOf(r.Context()).Address, r.UserAgent()
	issued, err := a.Access.Issue(r.Context(), r.actor, r.id(), in)
	if err != nil || issued.Challenge != nil {
		return r.challenged(issued.Challenge, err)
	}
	out := Issued{IssuanceID: issued.IssuanceID, ShareURL: issued.ShareURL}
	if issued.Minted != nil {
		out.Minted = new(a.minted(r, issued.Minted, in.Run))
	}
	return out, nil
}

func (r *request) challenged(c *lease.Challenge, err error) (any, error) {
	if err == nil {
		wire.JSON(r.w, http.StatusAccepted, c)
	}
	return nil, err
}

func (a *API) dropIssuance(r *request) (any, error) {
	return a.Access.Drop(r.Context(), r.actor, r.id(), r.PathValue("issuance"))
}

func (a *API) changeFactors(r *request, in lease.FactorChange) (any, error) {
	if challenge, err := a.Access.ChangeFactors(r.Context(), r.actor, r.id(), in); err != nil || challenge != nil {
		return r.challenged(challenge, err)
	}
	return a.Access.Factors(r.Context(), r.actor, r.id())
}

// openShare needs no token: the key is the proof.
func (a *API) openShare(w http.ResponseWriter, r *http.Request) {
	var in struct {
		Key string `json:"key"`
	}
	var secret string
	data, err := wire.ReadBody(r, 1<<10, "send only the key")
	if err == nil {
		err = wire.Decode(data, &in)
	}
	if err == nil {
		secret, err = a.Access.OpenShare(r.Context(), r.PathValue("id"), in.Key, wire.PeerOf(r.Context()).Address)
	}
	switch {
	case errors.Is(err, lease.ErrGone):
		wire.ErrorAs(w, http.StatusGone, err)
	case err != nil:
		wire.Error(w, err)
	default:
		wire.JSON(w, http.StatusOK, map[string]string{"secret": secret})
	}
}
