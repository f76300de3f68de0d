// Package operator holds the routes that manage the broker. Each decodes, calls a service and encodes.
package operator

import (
	"bytes"
	"net/http"
	"strconv"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// MaxBodyBytes bounds a request to these routes.
const MaxBodyBytes = 1 << 20

// API serves the operator's routes.
type API struct {
	Vault     *vault.Vault
	Catalog   *catalog.Catalog
	Grants    *grant.Service
	Approvals *approval.Desk
	Log       *audit.Log
	Broker    *httpproto.Broker
	Logins    *oauth.Logins
	People    *people.Service
	Consent   *consent.Service
	Notify    *notify.Service
	Access    *lease.Service
	// SignIn is nil if the relay is off.
	SignIn *signin.Service
	System System

	// Token is the operator token. FolderToken, from the data folder, also counts on that folder's socket.
	Token, FolderToken string
	// BaseURL is for programs, and LinkURL for people.
	BaseURL, LinkURL string
	// CA is the root, in PEM, of the certificates inside tunnels.
	CA string
	// SecretFiles are those that the broker was started with.
	SecretFiles []string
	// Stopping closes when the broker begins to stop.
	Stopping <-chan struct{}
}

// request is an authenticated request.
type request struct {
	*http.Request
	w     http.ResponseWriter
	actor identity.Actor
}

// A route returns what to encode, or nil if it wrote its own answer.
type route func(*request) (any, error)

// Mount adds the routes.
func (a *API) Mount(mux *http.ServeMux) {
	for pattern, r := range map[string]route{
		"POST /aivault/credentials":        creating(a.Vault.Create),
		"POST /aivault/capabilities":       taking(a.createCapability),
		"POST /aivault/tokens/proxy":       taking(a.mint),
		"POST /aivault/secrets":            creating(a.Vault.CreateSecret),
		"POST /api/users":                  creating(a.People.Create),
		"POST /api/users/{id}/tokens":      byID(a.People.NewToken),
		"POST /api/users/{id}/invitations": a.invite,
		"POST /api/console-links":          a.consoleLink,
		"POST /api/logins":                 creating(a.Logins.Begin),
	} {
		mux.Handle(pattern, a.serve(http.StatusCreated, r))
	}
	for pattern, r := range map[string]route{
		"GET /aivault/credentials":               listing(a.Vault.List),
		"GET /aivault/credentials/{id}":          a.getCredential,
		"PATCH /aivault/credentials/{id}":        changing(a.Vault.Update),
		"DELETE /aivault/credentials/{id}":       deleting(a.Vault.Delete),
		"POST /aivault/credentials/{id}/test":    taking(a.testCredential),
		"POST /api/logins/{id}/finish":           changing(a.Logins.Finish),
		"GET /aivault/secrets":                   listing(a.Vault.Secrets),
		"GET /aivault/secrets/{id}":              a.getSecret,
		"PATCH /aivault/secrets/{id}":            changing(a.Vault.UpdateSecret),
		"DELETE /aivault/secrets/{id}":           byID(a.Vault.RevokeSecret),
		"POST /aivault/secrets/{id}/rotate":      taking(a.rotateSecret),
		"GET /aivault/capabilities":              a.listCapabilities,
		"GET /aivault/capabilities/{id...}":      a.getCapability,
		"PATCH /aivault/capabilities/{id...}":    a.updateCapability,
		"DELETE /aivault/capabilities/{id...}":   deleting(a.Catalog.Delete),
		"GET /aivault/providers":                 a.listProviders,
		"GET /aivault/providers/{id}":            a.getProvider,
		"GET /api/grants":                        a.listGrants,
		"GET /api/grants/{id}":                   a.getGrant,
		"POST /api/grants/{id}/revoke":           taking(a.revoke),
		"POST /api/grants/{id}/attach":           taking(a.attach),
		"PATCH /api/grants/{id}":                 a.updateGrant,
		"POST /api/access-requests/{id}/approve": changing(a.Approvals.Allow),
		"POST /api/access-requests/{id}/deny":    taking(a.refuse),
		"GET /api/usage":                         a.usage,
		"GET /api/prices":                        a.listPrices,
		"PUT /api/prices":                        a.setPrice,
		"POST /api/prices/import":                taking(a.importPrices),
		"GET /api/audit":                         a.exportAudit,
		"GET /api/audit/verify":                  a.verifyAudit,
		"POST /api/audit/prune":                  taking(a.pruneAudit),
		"GET /api/calls/{id}":                    byID(a.Log.Find),
		"GET /api/users":                         listing(a.People.List),
		"GET /api/users/{id}":                    byID(a.People.Get),
		"PATCH /api/users/{id}":                  changing(a.People.Update),
		"GET /api/users/{id}/tokens":             byID(a.People.Tokens),
		"DELETE /api/users/{id}/tokens/{token}":  a.revokeUserToken,
		"POST /api/signing-key/rotate":           taking(a.rotateSigningKey),
		"GET /api/notifications":                 a.listNotifications,
		"POST /api/notifications/read":           taking(a.readNotifications),
		"GET /api/status":                        a.status,
		"POST /api/stop":                         a.stop,
		"POST /api/key/rotate":                   taking(a.rotateKey),
		"GET /api/backup":                        a.backup,
	} {
		mux.Handle(pattern, a.serve(http.StatusOK, r))
	}
	a.mountApps(mux)
	a.mountAccess(mux)
	a.mountPasskeys(mux)
}

func (a *API) serve(status int, handle route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		actor, err := a.Authenticate(r)
		var answer any
		if err == nil {
			answer, err = handle(&request{r, w, actor})
		}
		if err != nil {
			wire.Error(w, err)
		} else if answer != nil {
			wire.JSON(w, status, answer)
		}
	}
}

func (r *request) id() string { return r.PathValue("id") }

// body returns the request's JSON. No body counts as an empty object.
func (r *request) body() ([]byte, error) {
	data, err := wire.ReadBody(r.Request, MaxBodyBytes, "check that it is the right file")
	if err == nil && len(bytes.TrimSpace(data)) == 0 {
		data = []byte("{}")
	}
	return data, err
}

// taking makes a route of a function that takes the request's JSON.
func taking[T any](handle func(*request, T) (any, error)) route {
	return func(r *request) (any, error) {
		var in T
		data, err := r.body()
		if err == nil {
			err = wire.Decode(data, &in)
		}
		if err != nil {
			return nil, err
		}
		return handle(r, in)
	}
}

// number reads a query parameter that is a count.
func (r *request) number(name string, otherwise int) (int, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return otherwise, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return 0, fault.Invalid("%s is not a whole number from 0 up", name).Try("for example %s=20", name)
	}
	return n, nil
}

// Deleted is the answer to a DELETE.
type Deleted struct {
	ID      string `json:"id"`
	Deleted bool   `json:"deleted"`
}

// stream runs a route that writes as it goes. Once it has begun, a failure can only be shown by cutting the answer.
func (r *request) stream(contentType string, write func(*streamWriter) error) (any, error) {
	r.w.Header().Set("Content-Type", contentType)
	out := &streamWriter{w: r.w}
	err := write(out)
	if err != nil && out.begun {
		panic(http.ErrAbortHandler)
	}
	return nil, err
}

type streamWriter struct {
	w     http.ResponseWriter
	begun bool
}

func (s *streamWriter) Write(p []byte) (int, error) {
	s.begun = true
	return s.w.Write(p)
}
