package inject

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// newServiceAccount takes Google's key file and uses the JWT bearer grant (RFC 7523). An added "subject" is the user to act as.
func newServiceAccount(s spec) (Strategy, error) {
	email, key := s.text("client_email"), s.text("private_key")
	if email == "" || key == "" {
		return nil, shapeError("the service account's key file, unchanged")
	}
	signer, err := newAsserter(key, s.text("private_key_id"))
	if err != nil {
		return nil, err
	}
	config, err := oauth.Config(s.OAuth(), oauth.Secret{TokenEndpoint: cmp.Or(s.text("token_uri"), s.TokenEndpoint, "https://oauth2.googleapis.com/token")})
	if err != nil {
		return nil, err
	}
	scope := cmp.Or(strings.Join(s.Scopes, " "), "https://www.googleapis.com/auth/cloud-platform")
	config.Scopes = nil // The scopes go in the assertion instead.
	return newIssued(s, issuer{fetch: func(ctx context.Context, through *http.Client, _ vault.Token) (oauth.Token, error) {
		claims := map[string]any{"iss": email, "aud": config.Endpoint.TokenURL, "scope": scope}
		if subject := s.text("subject"); subject != "" {
			claims["sub"] = subject
		}
		assertion, err := signer.sign(claims)
		if err != nil {
			return oauth.Token{}, err
		}
		return oauth.Fetch(oauth.Through(ctx, through), config, url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:jwt-bearer"}, "assertion": {assertion}})
	}})
}
