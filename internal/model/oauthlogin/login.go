// Package oauthlogin runs the OAuth consent flow in which a person creates a credential, or gives one a new refresh token.
package oauthlogin

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// LoginLifetime is how long a person has to give consent.
const LoginLifetime = 15 * time.Minute

// Logins runs consent flows. The broker itself redeems the code, so no token passes through the command line.
type Logins struct {
	Vault   *vault.Vault
	Egress  *egress.Client
	log     *audit.Log
	pending *seal.Table[login]
}

// NewLogins keeps the flows in db, so that any node can finish one.
func NewLogins(db *store.DB, keys *seal.Keys, log *audit.Log, v *vault.Vault, out *egress.Client) *Logins {
	return &Logins{v, out, log, seal.NewTable(db, keys, "oauth_logins", func(l *login) []any { return []any{l.ExpiresAt.UnixMilli()} }, "ends_at")}
}

// Sweep deletes the flows that were never finished.
func (l *Logins) Sweep(ctx context.Context) error {
	return l.log.Separately(ctx, func(tx *audit.Tx) error {
		return tx.Exec(`DELETE FROM oauth_logins WHERE ends_at < $1`, tx.Now.UnixMilli())
	})
}

// LoginRequest begins a flow. Its credential's secret, if given, is the OAuth client.
type LoginRequest struct {
	vault.Input
	// ClientFrom names an operator secret that holds the client.
	ClientFrom string   `json:"clientFrom,omitempty"`
	Scopes     []string `json:"scopes,omitempty"`
	// RedirectURI is where the browser comes back. Without it the flow uses a device code.
	RedirectURI string `json:"redirectUri,omitempty"`
}

// Prompt is what the person must do.
type Prompt struct {
	LoginID  string `json:"loginId"`
	URL      string `json:"url"`
	UserCode string `json:"userCode,omitempty"`
}

// Callback is what the browser brought back.
type Callback struct {
	Code  string `json:"code,omitempty"`
	State string `json:"state,omitempty"`
}

type login struct {
	Input vault.Input
	// Revision is that of the credential whose secret it replaces, if there is one.
	Revision        string
	Client          oauth.Secret
	Config          *oauth2.Config
	State, Verifier string
	Device          *oauth2.DeviceAuthResponse
	ExpiresAt       time.Time
}

// prepare finds the auth and the client. A stored client is never sent to an endpoint that the request chose.
func (l *Logins) prepare(ctx context.Context, actor identity.Actor, r LoginRequest) (*login, error) {
	if err := actor.RequireOwner(); err != nil {
		return nil, err
	}
	flow := &login{Input: r.Input, ExpiresAt: time.Now().Add(LoginLifetime)}
	old, err := l.Vault.Get(ctx, actor.ID, r.ID)
	exists := err == nil
	if exists {
		r.Provider, flow.Revision = old.Provider, old.Revision()
	} else if !fault.Is(err, fault.CredentialNotFound) {
		return nil, err
	} else if _, err := vault.Draft(r.Input); err != nil {
		return nil, err
	}
	auth, builtIn := catalog.BuiltIn(cmp.Or(r.Provider, r.ID)).AuthOfType("oauth2")
	if exists && old.HasOwnAuth() {
		auth, builtIn = old.Auth, false
	}
	if r.Auth != nil {
		auth, builtIn = *r.Auth, false
	}
	if auth.Type != "oauth2" || auth.GrantType == oauth.ClientCredentials {
		return nil, fault.Invalid("the credential does not use OAuth with a person's consent").
			Try("store a key with `keyvalet credential create`, or give --authorization-endpoint and --token-endpoint")
	}
	var client string
	switch {
	case r.Secret != nil:
		client, err = vault.SecretText(r.Secret)
	case r.ClientFrom != "" && !builtIn:
		err = fault.Policy("an operator secret is sent only to a built-in provider's endpoints").Try("give the client with --client-file")
	case r.ClientFrom != "":
		_, client, err = l.Vault.Secret(ctx, actor, r.ClientFrom)
	case exists && r.Auth == nil && r.Hosts == nil:
		client, err = old.Secret(), nil
	default:
		err = nil
	}
	if err != nil {
		return nil, err
	}
	flow.Client = oauth.ParseSecret(client)
	if flow.Client.ClientID == "" {
		return nil, fault.Invalid("logging in needs an OAuth client of your own").Try("register one with the provider, and give --client-file FILE or --client-id ID")
	}
	if r.Scopes != nil {
		flow.Client.Scope = strings.Join(r.Scopes, " ")
	}
	flow.Config, err = oauth.Config(auth.OAuth(), flow.Client)
	return flow, err
}

func explainLogin(err error, id string) error {
	return oauth.Explain(err, id, "check the client's id, secret, scopes and redirect address, and log in again")
}

// Begin starts a flow: in the browser with PKCE, or with a device code.
func (l *Logins) Begin(ctx context.Context, actor identity.Actor, r LoginRequest) (Prompt, error) {
	flow, err := l.prepare(ctx, actor, r)
	if err != nil {
		return Prompt{}, err
	}
	prompt := Prompt{LoginID: rand.Text()}
	if r.RedirectURI != "" {
		if err := oauth.CheckEndpoint("authorization endpoint", flow.Config.Endpoint.AuthURL); err != nil {
			return Prompt{}, err
		}
		flow.Config.RedirectURL, flow.State, flow.Verifier = r.RedirectURI, rand.Text(), oauth2.GenerateVerifier()
		prompt.URL = flow.Config.AuthCodeURL(flow.State, oauth2.S256ChallengeOption(flow.Verifier))
	} else {
		if err := oauth.CheckEndpoint("device endpoint", flow.Config.Endpoint.DeviceAuthURL); err != nil {
			return Prompt{}, err
		}
		if flow.Device, err = flow.Config.DeviceAuth(oauth.Through(ctx, l.Egress.HTTP(actor.IsOperator()))); err != nil {
			return Prompt{}, explainLogin(err, r.ID)
		}
		if flow.Device.DeviceCode == "" || flow.Device.UserCode == "" {
			return Prompt{}, fault.New(fault.AuthFailed, "the device endpoint's answer holds no code").Try("check --device-endpoint")
		}
		prompt.URL, prompt.UserCode = flow.Device.VerificationURI, flow.Device.UserCode
	}
	return prompt, l.log.Change(ctx, actor, "credential.login", func(tx *audit.Tx, e *audit.Entry) error {
		e.Credential = r.ID
		return l.pending.Put(tx.Tx, actor.ID+" "+prompt.LoginID, flow)
	})
}

// take removes a flow. It returns nil if there is none.
func (l *Logins) take(id string) (flow *login, _ error) {
	err := l.log.Commit(func(tx *audit.Tx) error {
		// A damaged flow counts as missing, because an error here would fail the calls that share this transaction.
		flow, _ = l.pending.Get(tx.Context(), tx, id)
		if flow == nil {
			return nil
		}
		return l.pending.Delete(tx.Tx, id)
	})
	return flow, err
}

// Finish redeems the code, or waits for the device's approval, and stores the credential. It works once.
func (l *Logins) Finish(ctx context.Context, actor identity.Actor, loginID string, back Callback) (*vault.Credential, error) {
	flow, err := l.take(actor.ID + " " + loginID)
	if err != nil {
		return nil, err
	}
	if flow == nil || time.Now().After(flow.ExpiresAt) || subtle.ConstantTimeCompare([]byte(back.State), []byte(flow.State)) != 1 {
		return nil, fault.New(fault.NotFound, "no such log-in is under way, or its state does not match").Try("begin again with: keyvalet credential login")
	}
	ctx, cancel := context.WithTimeout(oauth.Through(ctx, l.Egress.HTTP(actor.IsOperator())), LoginLifetime)
	defer cancel()
	var token *oauth2.Token
	if flow.Device != nil {
		token, err = flow.Config.DeviceAccessToken(ctx, flow.Device)
	} else {
		token, err = flow.Config.Exchange(ctx, back.Code, oauth2.VerifierOption(flow.Verifier))
	}
	if err != nil {
		return nil, explainLogin(err, flow.Input.ID)
	}
	secret := flow.Client
	secret.RefreshToken, secret.AccessToken, secret.ExpiresAtMs = token.RefreshToken, token.AccessToken, max(token.Expiry.UnixMilli(), 0)
	if flow.Input.Secret, err = json.Marshal(secret); err != nil { //nolint:gosec // it goes into the vault
		return nil, err
	}
	flow.Input.IfRevision = flow.Revision
	if flow.Revision != "" {
		return l.Vault.Update(ctx, actor, flow.Input.ID, flow.Input)
	}
	return l.Vault.Create(ctx, actor, flow.Input)
}
