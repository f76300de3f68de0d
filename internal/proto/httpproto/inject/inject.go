// Package inject puts a credential's secret into a request. Each strategy is one file and one line in the table below.
package inject

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Strategy is one way to authenticate, ready with its secret. Any number of calls may use it at once.
type Strategy interface {
	Needs() Needs
	// Inject authenticates the request. It returns the texts that must not come back in the answer.
	Inject(r *http.Request) (secrets []string, err error)
}

// Needs is what a strategy asks of the pipeline. Most set only the first fields.
type Needs struct {
	// Headers, Params and PathPrefix name what the strategy sets, so callers may not set them.
	Headers, Params []string
	PathPrefix      string
	// Region fills {region} in a capability's host.
	Region string
	// Body says whether a request's body must be read first, for Inject to find in GetBody.
	Body func(http.Header) (bool, error)
	// Client sends the requests, in place of the shared one.
	Client *egress.Client
	// Renew is called after a 401, with what Inject returned. It says whether a second try would carry other auth.
	Renew func(ctx context.Context, rejected []string) (bool, error)
}

// Env is what a strategy may use beside its secret. It is empty when the secret is only being checked.
type Env struct {
	Credential *vault.Credential
	Vault      *vault.Vault
	Egress     *egress.Client
	// Variant is a provider's other way to send the secret, for one host or capability.
	Variant *catalog.Auth
	// Repos, if set, lists the only repositories that a token should reach. It comes from ReposForToken.
	Repos []string
}

type spec struct {
	catalog.Auth
	Env
	secret
}

var strategies = map[string]func(spec) (Strategy, error){
	"header":                 newHeader,
	"multi-header":           newMultiHeader,
	"query":                  newQuery,
	"multi-query":            newMultiQuery,
	"basic":                  newBasic,
	"path":                   newPath,
	"oauth2":                 newOAuth2,
	"google-service-account": newServiceAccount,
	"github-app":             newGitHubApp,
	"aws-sigv4":              newSigV4,
	"hmac":                   newHMAC,
	"mtls":                   newMTLS,
	"none":                   func(spec) (Strategy, error) { return &fixed{}, nil },
}

// New returns the strategy that auth names. Its errors never quote the secret.
func New(auth catalog.Auth, text string, env Env) (Strategy, error) {
	// A strategy that trades its secret for a token sends that token in the variant's way.
	if v := env.Variant; v != nil && (!slices.Contains(issuing, auth.Type) || v.Type == "none") {
		region := auth.Region
		if auth = *v; auth.Region == "" {
			auth.Region = region
		}
	}
	build, ok := strategies[auth.Type]
	if !ok {
		return nil, fault.Invalid("%q is not an auth type", fault.Clip(auth.Type, 30)).Try("use one of: %s", strings.Join(Types(), ", "))
	}
	return build(spec{auth, env, secret(text)})
}

// Check refuses a secret that does not fit its strategy.
func Check(auth catalog.Auth, text string) error {
	_, err := New(auth, text, Env{})
	return err
}

// Types lists the strategies' names.
func Types() []string { return slices.Sorted(maps.Keys(strategies)) }
