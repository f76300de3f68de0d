package inject

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// newGitHubApp trades an app's private key for an installation token.
func newGitHubApp(s spec) (Strategy, error) {
	app, installation, key := s.text("appId", "clientId"), s.text("installationId"), s.text("privateKey")
	if app == "" || installation == "" || key == "" {
		return nil, shapeError(`{"appId": "…", "installationId": "…", "privateKey": "PEM"}`)
	}
	signer, err := newAsserter(key, "")
	endpoint := cmp.Or(s.TokenEndpoint, "https://api.github.com/app/installations/{installationId}/access_tokens")
	endpoint = strings.ReplaceAll(endpoint, "{installationId}", url.PathEscape(installation))
	if err := cmp.Or(err, oauth.CheckEndpoint("token endpoint", endpoint)); err != nil {
		return nil, err
	}
	return newIssued(s, issuer{fetch: func(ctx context.Context, through *http.Client, _ vault.Token) (vault.Token, error) {
		assertion, errSign := signer.sign(map[string]any{"iss": app})
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, endpoint, nil)
		if err := cmp.Or(errSign, err); err != nil {
			return vault.Token{}, err
		}
		r.Header.Set("Authorization", "Bearer "+assertion)
		r.Header.Set("Accept", "application/vnd.github+json")
		resp, err := through.Do(r)
		if err != nil {
			return vault.Token{}, err
		}
		defer resp.Body.Close()
		var answer struct {
			Token     string    `json:"token"`
			ExpiresAt time.Time `json:"expires_at"`
		}
		if json.NewDecoder(io.LimitReader(resp.Body, 8<<20)).Decode(&answer) != nil || resp.StatusCode/100 != 2 || answer.Token == "" {
			return vault.Token{}, &oauth2.RetrieveError{Response: resp}
		}
		return vault.Token{Access: answer.Token, RenewAt: oauth.RenewAt(answer.ExpiresAt)}, nil
	}})
}
