package inject

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

// newGitHubApp trades an app's private key for an installation token.
func newGitHubApp(s spec) (Strategy, error) {
	app, installation, key := s.text("appId", "clientId"), s.text("installationId"), s.text("privateKey")
	if app == "" || installation == "" || key == "" {
		return nil, shapeError(`{"appId": "…", "installationId": "…", "privateKey": "PEM"}`)
	}
	signer, err := newAsserter(key, "")
	if err != nil {
		return nil, err
	}
	endpoint := cmp.Or(s.TokenEndpoint, "https://api.github.com/app/installations/{installationId}/access_tokens")
	endpoint = strings.ReplaceAll(endpoint, "{installationId}", url.PathEscape(installation))
	if err := oauth.CheckEndpoint("token endpoint", endpoint); err != nil {
		return nil, err
	}
	return newIssued(s, issuer{fetch: func(ctx context.Context, through *http.Client, _ vault.Token) (oauth.Token, error) {
		assertion, err := signer.sign(map[string]any{"iss": app})
		if err != nil {
			return oauth.Token{}, err
		}
		var answer struct {
			Token     string    `json:"token"`
			ExpiresAt time.Time `json:"expires_at"`
		}
		request := remote.Request{Method: http.MethodPost, URL: endpoint, Bearer: assertion, Header: http.Header{"Accept": {"application/vnd.github+json"}}}
		if s.Repos != nil {
			request.JSON = map[string]any{"repositories": s.Repos}
		}
		if err := remote.Call(ctx, through, request, &answer); err != nil {
			return oauth.Token{}, err
		}
		if answer.Token == "" {
			return oauth.Token{}, errors.New("the answer has no token")
		}
		return oauth.Token{Access: answer.Token, RenewAt: oauth.RenewAt(answer.ExpiresAt)}, nil
	}})
}

// ReposForToken returns the repositories to which a GitHub App's token is narrowed for a grant that has these globs, or nil if it is not.
// GitHub takes only whole names, without their owner, so a glob with a * leaves the token as wide as the installation.
func ReposForToken(auth catalog.Auth, globs []string) []string {
	if auth.Type != "github-app" {
		return nil
	}
	var names []string
	for _, glob := range globs {
		_, name, hasOwner := strings.Cut(strings.ToLower(glob), "/")
		if !hasOwner || strings.Contains(name, "*") {
			return nil
		}
		names = append(names, strings.TrimSuffix(name, ".git"))
	}
	slices.Sort(names)
	return slices.Compact(names)
}
