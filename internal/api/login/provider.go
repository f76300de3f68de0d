package login

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// Provider is an identity provider that speaks OAuth's code flow. Its client secret is the operator secret ID-client-secret.
type Provider struct {
	id, name, clientID string
	scopes             []string
	dialect
}

// dialect is the part of logging in that differs between providers. Each context carries the HTTP client, as oauth2.HTTPClient.
type dialect interface {
	endpoint(ctx context.Context) (oauth2.Endpoint, error)
	identify(ctx context.Context, token *oauth2.Token, nonce string) (people.External, error)
}

func (p Provider) path() string     { return "/login/" + p.id }
func (p Provider) callback() string { return p.path() + "/callback" }

// trip is what ties a provider's answer to the browser that was sent there.
type trip struct {
	State, Nonce, Verifier string
	// Next is the page to go to afterwards. It is bytes because JSON's escapes could make a string outgrow the cookie.
	Next []byte
}

func (l *Login) outbound(r *http.Request) context.Context {
	return oauth.Through(r.Context(), l.Egress.HTTP(true))
}

func (l *Login) secret(ctx context.Context, p Provider) (string, error) {
	name := p.id + "-client-secret"
	_, secret, err := l.Vault.Secret(ctx, identity.Actor{ID: identity.OperatorID}, name)
	if err != nil {
		return "", fmt.Errorf("%w; store the client secret with: keyvalet secret create %s", err, name)
	}
	return secret, nil
}

func (l *Login) client(ctx context.Context, p Provider) (*oauth2.Config, error) {
	secret, err := l.secret(ctx, p)
	if err != nil {
		return nil, err
	}
	endpoint, err := p.endpoint(ctx)
	return &oauth2.Config{ClientID: p.clientID, ClientSecret: secret, Endpoint: endpoint, Scopes: p.scopes, RedirectURL: l.PublicURL.String() + p.callback()}, err
}

// leave sends the browser to the provider.
func (l *Login) leave(w http.ResponseWriter, r *http.Request, p Provider) {
	w.Header().Set("Cache-Control", "no-store")
	query := r.URL.Query()
	next := localPath(query.Get("next"))
	// The cookie must be set under the host name to which the provider returns, so the browser is sent there first.
	// That happens only once, because a proxy that rewrites Host would otherwise cause a loop.
	if !strings.EqualFold(r.Host, l.PublicURL.Host) && !query.Has("moved") {
		http.Redirect(w, r, l.PublicURL.String()+p.path()+"?"+url.Values{"next": {next}, "moved": {"1"}}.Encode(), http.StatusSeeOther)
		return
	}
	t := trip{State: rand.Text(), Nonce: rand.Text(), Verifier: oauth2.GenerateVerifier(), Next: []byte(next)}
	client, err := l.client(l.outbound(r), p)
	if err == nil {
		err = remember(l, w, p.id, t)
	}
	if err != nil {
		l.end(w, r, "", next, err)
		return
	}
	http.Redirect(w, r, client.AuthCodeURL(t.State, oauth2.S256ChallengeOption(t.Verifier), oauth2.SetAuthURLParam("nonce", t.Nonce)), http.StatusSeeOther)
}

// comeBack takes the provider's answer.
func (l *Login) comeBack(w http.ResponseWriter, r *http.Request, p Provider) {
	a, err := recall[trip](l, w, r, p.id)
	var userID string
	if err == nil {
		userID, err = l.redeem(l.outbound(r), p, a.Data, r.URL.Query())
	}
	l.end(w, r, userID, string(a.Data.Next), err)
}

func (l *Login) redeem(ctx context.Context, p Provider, t trip, answer url.Values) (userID string, _ error) {
	if subtle.ConstantTimeCompare([]byte(answer.Get("state")), []byte(t.State)) != 1 {
		return "", errors.New("the state is not the one that this browser was given")
	}
	if code := answer.Get("error"); code == "access_denied" {
		return "", denial{errors.New("the provider or the person said no")}
	} else if code != "" {
		return "", fmt.Errorf("the provider answered %q", fault.Clip(code, 60))
	}
	client, err := l.client(ctx, p)
	if err != nil {
		return "", err
	}
	token, err := client.Exchange(ctx, answer.Get("code"), oauth2.VerifierOption(t.Verifier))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		// The refusal's description is left out, because it may quote the client secret.
		return "", fmt.Errorf("the token endpoint answered %d %q", refusal.Response.StatusCode, fault.Clip(refusal.ErrorCode, 60))
	} else if err != nil {
		return "", err
	}
	who, err := p.identify(ctx, token, t.Nonce)
	if err != nil {
		return "", err
	}
	if userID, err = l.People.LogIn(ctx, who, l.joinsAs(who)); err != nil {
		return "", asDenial(fmt.Errorf("%s (verified: %t): %w", fault.Clip(who.Email, 100), who.EmailVerified, err))
	}
	// A failure to read the person's groups does not stop the log-in. Whatever depends on groups reads them again, and refuses if it cannot.
	if _, err := l.People.Current(ctx, userID); err != nil {
		slog.Warn("a person's directory groups could not be read", "userId", userID, "cause", err)
	}
	return userID, nil
}

// joinsAs returns the role with which someone who was not added may join, or "".
func (l *Login) joinsAs(who people.External) identity.Role {
	_, domain, _ := strings.Cut(who.Email, "@")
	switch {
	case slices.ContainsFunc(l.Domains, func(d string) bool { return strings.EqualFold(d, domain) }):
		return identity.Requester
	case l.BuilderSignUp && who.Issuer == gitHubSite:
		return identity.Builder
	}
	return ""
}
