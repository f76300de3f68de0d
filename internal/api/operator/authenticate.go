package operator

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

func sameToken(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

var crossOrigin = http.NewCrossOriginProtection()

// Authenticate returns the operator or the person whose token the request carries. A console cookie is never accepted here.
func (a *API) Authenticate(r *http.Request) (identity.Actor, error) {
	if crossOrigin.Check(r) != nil {
		return identity.Actor{}, fault.Policy("another site's page may not use the operator API").Try("call it from a program")
	}
	peer, token := wire.PeerOf(r.Context()), wire.Bearer(r)
	if token != "" && (sameToken(token, a.Token) || peer.Socket && sameToken(token, a.FolderToken)) {
		return identity.Actor{ID: identity.OperatorID, Local: peer.Local}, nil
	}
	if strings.HasPrefix(token, people.KeyPrefix) {
		actor, err := a.People.Authenticate(r.Context(), people.Token, token)
		if fault.Is(err, fault.TokenInvalid) {
			a.Broker.CountBadToken()
		}
		return actor, err
	}
	if a.People.Directory != nil && a.People.Directory.Recognizes(token) {
		return a.directoryActor(r, token)
	}
	a.Broker.CountBadToken()
	return identity.Actor{}, fault.New(fault.TokenInvalid, "this route needs the operator token or a personal token; a proxy token only makes calls").
		Try("send `Authorization: Bearer` with KEYVALET_OPERATOR_TOKEN, or else with the token in the data folder's operator.token")
}
