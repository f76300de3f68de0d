package operator

import (
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

func (a *API) mountAccess(t route.Table) {
	s := a.Access
	a.add(t, "POST /api/folders", route.Owners, "Make a folder", changing(s.SaveFolder).needs("name").created())
	a.add(t, "GET /api/folders", route.Owners, "List folders", listing(s.Folders))
	a.add(t, "PATCH /api/folders/{id}", route.Owners, "Change a folder", changing(s.SaveFolder))
	a.add(t, "DELETE /api/folders/{id}", route.Owners, "Delete an empty folder", deleting(s.DeleteFolder))
	a.add(t, "POST /api/records", route.Owners, "Add a record", changing(s.SaveRecord).needs("name", "folderId", "source").created())
	a.add(t, "GET /api/records", route.Owners, "List the records that you may see", listing(s.Records))
	a.add(t, "GET /api/records/{id}", route.Owners, "Show a record", byID(s.Record))
	a.add(t, "PATCH /api/records/{id}", route.Owners, "Change a record", changing(s.SaveRecord))
	a.add(t, "DELETE /api/records/{id}", route.Owners, "Delete a record and end its leases", deleting(s.DeleteRecord))
	a.add(t, "POST /api/records/{id}/authorities", route.Owners, "Name an owner, custodian or approver",
		changing(s.AddAuthority).needs("kind", "principal").created())
	a.add(t, "GET /api/records/{id}/authorities", route.Owners, "List a record's authorities", byID(s.Authorities))
	a.add(t, "DELETE /api/records/{id}/authorities/{authority}", route.Owners, "Revoke an authority", deletingPart("authority", s.RevokeAuthority))
	a.add(t, "GET /api/policies", route.Owners, "List policies", listing(s.Policies))
	a.add(t, "PUT /api/policies/{id}", route.Owners, "Save a policy, of exactly one kind; rules that are left out stay",
		answering(a.savePolicy).reads(policy.Rules{}))
	a.add(t, "POST /api/access/probe", route.Owners, "See how a person's request would be decided", creating(s.Probe).needs("user", "recordId"))
	a.add(t, "POST /api/access/jobs/{id}", route.Owners, "Run a background job now", answering(a.runJob))
	a.add(t, "POST /api/requests", route.PeopleOnly, "Ask for a record", creating(s.Request).needs("recordId").created())
	a.add(t, "GET /api/requests?view", route.Owners, "List requests", answering(a.listRequests))
	a.add(t, "GET /api/requests/{id}", route.Owners, "Show a request", byID(s.Get))
	a.add(t, "GET /api/requests/{id}/trace", route.Owners, "List the decisions on a request", byID(s.Trace))
	a.add(t, "POST /api/requests/{id}/approve", route.Owners, "Approve a request", changing(s.Approve))
	a.add(t, "POST /api/requests/{id}/deny", route.Owners, "Deny a request", changing(s.Deny))
	a.add(t, "POST /api/requests/{id}/release", route.Owners, "End a request or its lease", changing(s.Release))
	a.add(t, "POST /api/requests/{id}/revoke", route.Owners, "The same as release", changing(s.Release))
	a.add(t, "POST /api/requests/{id}/renew", route.PeopleOnly, "Ask for longer", changing(s.Renew))
	a.add(t, "POST /api/requests/{id}/replay", route.Owners, "Decide again, from the stored inputs and under today's policies", byID(s.Replay))
	a.add(t, "POST /api/requests/{id}/claim", route.PeopleOnly, "Take a lease's issuance token, once", answering(a.claim))
	a.add(t, "POST /api/requests/{id}/issue", route.PeopleOnly, "Get a share or a token, or first a challenge", taking(a.issue).orChallenge())
	a.add(t, "DELETE /api/requests/{id}/issuances/{issuance}", route.Owners, "Revoke one issuance", answering(a.dropIssuance))
	t.Add(route.Route{
		Pattern: "POST /share/{id}", Summary: "Open a share; after that it is 410",
		In: route.Needing(shareKey{}, "key"), Out: route.OK(openedShare{}), Handler: a.openShare,
	})
}

// savePolicy takes {KIND: {rules}}. The rules that it leaves out stay as they are.
func (a *API) savePolicy(r *request) (*lease.Policy, error) {
	data, err := r.body()
	if err != nil {
		return nil, err
	}
	var byKind map[string]json.RawMessage
	if err := wire.Decode(data, &byKind); err != nil {
		return nil, err
	}
	kinds := slices.Collect(maps.Keys(byKind))
	if len(kinds) != 1 {
		return nil, fault.Invalid("a policy has one kind").Try(`for example {"lease": {"maxMinutes": 60}}`)
	}
	return a.Access.SavePolicy(r.Context(), r.actor, r.id(), kinds[0], func(rules *policy.Rules) error { return wire.Decode(data, rules) })
}

type jobRun struct {
	Ran string `json:"ran"`
}

func (a *API) runJob(r *request) (jobRun, error) {
	return jobRun{r.id()}, a.Access.RunJob(r.Context(), r.actor, r.id())
}

func (a *API) listRequests(r *request) ([]lease.View, error) {
	return a.Access.List(r.Context(), r.actor, cmp.Or(r.URL.Query().Get("view"), "all"))
}

type claimed struct {
	IssuanceToken string `json:"issuanceToken"`
}

func (a *API) claim(r *request) (claimed, error) {
	token, err := a.Access.Claim(r.Context(), r.actor, r.id())
	return claimed{token}, err
}

// Issued is the answer to issuing: a link, or a token.
type Issued struct {
	IssuanceID string `json:"issuanceId"`
	ShareURL   string `json:"shareUrl,omitempty"`
	*Minted
}

func (a *API) issue(r *request, in lease.IssueInput) (Issued, error) {
	in.Address, in.UserAgent = wire.PeerOf(r.Context()).Address, r.UserAgent()
	issued, err := a.Access.Issue(r.Context(), r.actor, r.id(), in)
	if err != nil {
		return Issued{}, err
	}
	if issued.Challenge != nil {
		return Issued{}, r.challenge(issued.Challenge)
	}
	out := Issued{IssuanceID: issued.IssuanceID, ShareURL: issued.ShareURL}
	if issued.Minted != nil {
		minted, err := a.minted(r, issued.Minted, in.Run)
		if err != nil {
			return Issued{}, err
		}
		out.Minted = &minted
	}
	return out, nil
}

func (a *API) dropIssuance(r *request) (lease.View, error) {
	return a.Access.Drop(r.Context(), r.actor, r.id(), r.PathValue("issuance"))
}

type shareKey struct {
	Key string `json:"key"`
}

type openedShare struct {
	Secret string `json:"secret"`
}

// openShare needs no token, because knowing the key of the share is the proof.
func (a *API) openShare(w http.ResponseWriter, r *http.Request) {
	var in shareKey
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
		wire.JSON(w, http.StatusOK, openedShare{secret})
	}
}
