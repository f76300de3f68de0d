package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// ErrNoAppToken marks a failure to get an AppToken.
var ErrNoAppToken = errors.New("the app got no token")

// AppToken is the token with which one of the broker's own integrations calls its service. It is earned with client credentials,
// so it can be fetched again at any time, and is kept in memory only.
type AppToken struct {
	mu    sync.Mutex
	token Token
}

// App describes the client that an AppToken is for.
type App struct {
	HTTP                      *http.Client
	TokenURL, ClientID, Scope string
	// Secret is called for each new token, so that the client's secret can be rotated.
	Secret func(context.Context) (string, error)
}

// Get returns a live access token.
func (t *AppToken) Get(ctx context.Context, app App) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Now().Before(t.token.RenewAt) {
		return t.token.Access, nil
	}
	secret, err := app.Secret(ctx)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoAppToken, err)
	}
	endpoint := oauth2.Endpoint{TokenURL: app.TokenURL, AuthStyle: oauth2.AuthStyleInParams}
	t.token, err = Fetch(Through(ctx, app.HTTP), &oauth2.Config{ClientID: app.ClientID, ClientSecret: secret, Endpoint: endpoint, Scopes: []string{app.Scope}}, nil)
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		// The refusal's description is left out, because it may quote the secret.
		return "", fmt.Errorf("%w: %d %q", ErrNoAppToken, refusal.Response.StatusCode, fault.Clip(refusal.ErrorCode, 60))
	}
	return t.token.Access, err
}

// Reject forgets an access token that the service refused, unless it has been replaced already.
func (t *AppToken) Reject(access string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.token.Access == access {
		t.token = Token{}
	}
}
