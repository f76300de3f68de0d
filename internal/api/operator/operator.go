// Package operator serves the routes that manage the broker. Each route decodes a request, calls a service and encodes its answer.
package operator

import (
	"bytes"
	"net/http"
	"strconv"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/learn"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/oauthlogin"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// MaxBodyBytes bounds a request to these routes.
const MaxBodyBytes = 1 << 20

// API serves the operator's routes.
type API struct {
	Vault       *vault.Vault
	Catalog     *catalog.Catalog
	Grants      *grant.Service
	Approvals   *approval.Desk
	Log         *audit.Log
	Broker      *httpproto.Broker
	Connections *connection.Broker
	Logins      *oauthlogin.Logins
	People      *people.Service
	Consent     *consent.Service
	Notify      *notify.Service
	Access      *lease.Service
	Learn       *learn.Service
	// SignIn is nil if the relay is off.
	SignIn *signin.Service
	System System

	// Token is the operator token. FolderToken is the token in the data folder, which is also accepted on that folder's socket.
	Token, FolderToken string
	// BaseURL is the broker's address for programs, and LinkURL is its address in links for people.
	BaseURL, LinkURL string
	// CA signs the certificates inside tunnels.
	CA *ca.Authority
	// SecretFiles are the files from which the broker read its own secrets at start-up.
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

// Mount declares the routes.
func (a *API) Mount(t route.Table) {
	a.mountCredentials(t.In(route.Vault))
	a.mountSecrets(t.In(route.Vault))
	a.mountCatalog(t.In(route.Vault))
	a.mountGrants(t.In(route.Grants))
	a.mountMoney(t.In(route.Grants))
	a.mountPeople(t.In(route.People))
	a.mountAccess(t.In(route.Access))
	a.mountApps(t.In(route.Apps))
	a.mountAudit(t.In(route.Upkeep))
	a.mountSystem(t.In(route.Upkeep))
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

// decode reads the request's JSON into v.
func (r *request) decode(v any) error {
	data, err := r.body()
	if err != nil {
		return err
	}
	return wire.Decode(data, v)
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

// stream writes an answer as it is produced. Once the first byte has left, a failure can only be shown by cutting the answer off.
func (r *request) stream(contentType string, write func(*streamWriter) error) error {
	r.w.Header().Set("Content-Type", contentType)
	out := &streamWriter{w: r.w}
	err := write(out)
	if err != nil && out.begun {
		panic(http.ErrAbortHandler)
	}
	return err
}

type streamWriter struct {
	w     http.ResponseWriter
	begun bool
}

func (s *streamWriter) Write(p []byte) (int, error) {
	s.begun = true
	return s.w.Write(p)
}
