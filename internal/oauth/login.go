package oauth

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/catalog"
	"github.com/keyvalet/keyvalet/internal/egress"
	"github.com/keyvalet/keyvalet/internal/fault"
	"github.com/keyvalet/keyvalet/internal/identity"
	"github.com/keyvalet/keyvalet/internal/vault"
)

// LoginLifetime is how long a person has to give consent.
const LoginLifetime = 15 * time.Minute

// Logins runs consent flows. The broker itself redeems the code, so no token passes through the command line.
type Logins struct {
	Vault   *vault.Vault
	Egress  *egress.Client
	pending sync.Map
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
	input           vault.Input
	exists          bool
	client          Secret
	config          *oauth2.Config
	state, verifier string
	device          *oauth2.DeviceAuthResponse
}

// prepare finds the auth and the client. A stored client is never sent to an endpoint that the request chose.
func (l *Logins) prepare(ctx context.Context, actor identity.Actor, r LoginRequest) (*login, error) {
	if err := actor.RequireOwner(); err != nil {
		return nil, err
	}
	flow := &login{input: r.Input}
	old, err := l.Vault.Get(ctx, actor.ID, r.ID)
	if flow.exists = err == nil; flow.exists {
		r.Provider, flow.input.IfRevision = old.Provider, old.Revision()
	} else if !fault.Is(err, fault.CredentialNotFound) {
		return nil, err
	} else if _, err := vault.Draft(r.Input); err != nil {
		return nil, err
	}
	auth, builtIn := catalog.BuiltIn(cmp.Or(r.Provider, r.ID)).AuthOfType("oauth2")
	if flow.exists && old.HasOwnAuth() {
		auth, builtIn = old.Auth, false
	}
	if r.Auth != nil {
		auth, builtIn = *r.Auth, false
	}
	if auth.Type != "oauth2" || auth.GrantType == ClientCredentials {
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
	case flow.exists && r.Auth == nil && r.Hosts == nil:
		client, err = old.Secret(), nil
	default:
		err = nil
	}
	if err != nil {
		return nil, err
	}
	if flow.client = ParseSecret(client); flow.client.ClientID == "" {
		return nil, fault.Invalid("logging in needs an OAuth client of your own").Try("register one with the provider, and give --client-file FILE or --client-id ID")
	}
	if r.Scopes != nil {
		flow.client.Scope = strings.Join(r.Scopes, " ")
	}
	flow.config, err = Config(auth, flow.client)
	return flow, err
}

func explainLogin(err error, id string) error {
	return Explain(err, id, "check the client's id, secret, scopes and redirect address, and log in again")
}

// Begin starts a flow: in the browser with PKCE, or with a device code.
func (l *Logins) Begin(ctx context.Context, actor identity.Actor, r LoginRequest) (Prompt, error) {
	flow, err := l.prepare(ctx, actor, r)
	if err != nil {
		return Prompt{}, err
	}
	prompt := Prompt{LoginID: rand.Text()}
	if r.RedirectURI != "" {
		if err := CheckEndpoint("authorization endpoint", flow.config.Endpoint.AuthURL); err != nil {
			return Prompt{}, err
		}
		flow.config.RedirectURL, flow.state, flow.verifier = r.RedirectURI, rand.Text(), oauth2.GenerateVerifier()
		prompt.URL = flow.config.AuthCodeURL(flow.state, oauth2.S256ChallengeOption(flow.verifier))
	} else {
		if err := CheckEndpoint("device endpoint", flow.config.Endpoint.DeviceAuthURL); err != nil {
			return Prompt{}, err
		}
		if flow.device, err = flow.config.DeviceAuth(Through(ctx, l.Egress.HTTP(actor.IsOperator()))); err != nil {
			return Prompt{}, explainLogin(err, r.ID)
		}
		if flow.device.DeviceCode == "" || flow.device.UserCode == "" {
			return Prompt{}, fault.New(fault.AuthFailed, "the device endpoint's answer holds no code").Try("check --device-endpoint")
		}
		prompt.URL, prompt.UserCode = flow.device.VerificationURI, flow.device.UserCode
	}
	l.pending.Store(actor.ID+prompt.LoginID, flow)
	time.AfterFunc(LoginLifetime, func() { l.pending.Delete(actor.ID + prompt.LoginID) })
	return prompt, nil
}

// Finish redeems the code, or waits for the device's approval, and stores the credential. It works once.
func (l *Logins) Finish(ctx context.Context, actor identity.Actor, loginID string, back Callback) (*vault.Credential, error) {
	found, _ := l.pending.LoadAndDelete(actor.ID + loginID)
	flow, _ := found.(*login)
	if flow == nil || subtle.ConstantTimeCompare([]byte(back.State), []byte(flow.state)) != 1 {
		return nil, fault.New(fault.NotFound, "no such log-in is under way, or its state does not match").Try("begin again with: keyvalet credential login")
	}
	ctx, cancel := context.WithTimeout(Through(ctx, l.Egress.HTTP(actor.IsOperator())), LoginLifetime)
	defer cancel()
	var token *oauth2.Token
	var err error
	if flow.device != nil {
		token, err = flow.config.DeviceAccessToken(ctx, flow.device)
	} else {
		token, err = flow.config.Exchange(ctx, back.Code, oauth2.VerifierOption(flow.verifier))
	}
	if err != nil {
		return nil, explainLogin(err, flow.input.ID)
	}
	secret := flow.client
	secret.RefreshToken, secret.AccessToken, secret.ExpiresAtMs = token.RefreshToken, token.AccessToken, max(token.Expiry.UnixMilli(), 0)
	if flow.input.Secret, err = json.Marshal(secret); err != nil { //nolint:gosec // it goes into the vault
		return nil, err
	}
	if flow.exists {
		return l.Vault.Update(ctx, actor, flow.input.ID, flow.input)
	}
	return l.Vault.Create(ctx, actor, flow.input)
}
