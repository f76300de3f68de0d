package proxy

import (
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

const maxAskBytes = 16 << 10

// AccessRequest is a request for more, as its caller sees it.
type AccessRequest struct {
	ID          string    `json:"id"`
	Status      string    `json:"status"`
	ApprovalURL string    `json:"approvalUrl"`
	ExpiresAt   time.Time `json:"expiresAt"`
}

// AccessRequest describes a grant of the kind "access".
func (d Doors) AccessRequest(g *grant.Grant) AccessRequest {
	return AccessRequest{g.ID, g.Status, d.LinkURL + "/access-requests/" + g.ID, g.ExpiresAt}
}

// about serves a route that tells a caller about its own grant.
func (d Doors) about(status int, handle func(*http.Request, grant.Pass) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		principal, err := d.Caller(r)
		var answer any
		if err == nil {
			answer, err = handle(r, principal.Pass)
		}
		if err != nil {
			wire.Error(w, err)
			return
		}
		wire.JSON(w, status, answer)
	}
}

func (d Doors) me(r *http.Request, pass grant.Pass) (any, error) {
	return d.Broker.Me(r.Context(), pass)
}

func (d Doors) ask(r *http.Request, pass grant.Pass) (any, error) {
	var in grant.AskInput
	data, err := wire.ReadBody(r, maxAskBytes, "send only capabilities and a reason")
	if err == nil {
		err = wire.Decode(data, &in)
	}
	if err != nil {
		return nil, err
	}
	g, err := d.Broker.Approvals.Ask(r.Context(), pass, in)
	if err != nil {
		return nil, err
	}
	return d.AccessRequest(g), nil
}

func (d Doors) asked(r *http.Request, pass grant.Pass) (any, error) {
	g, err := d.Broker.Approvals.Asked(r.Context(), pass, r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	return d.AccessRequest(g), nil
}
