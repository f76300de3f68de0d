package catalog

import (
	"bytes"
	"encoding/json"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

func eachProvider(t *testing.T, fn func(t *testing.T, p *Provider)) {
	for _, name := range ProviderNames() {
		t.Run(name, func(t *testing.T) { fn(t, BuiltIn(name)) })
	}
}

func TestRegistryFilesFitTheSchema(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("../../../schemas/registry-provider.schema.json")
	if err != nil {
		t.Fatal(err)
	}
	eachProvider(t, func(t *testing.T, p *Provider) {
		file, err := registryFiles.ReadFile("registry/" + p.Provider + ".json")
		served, _ := json.Marshal(p)
		if err != nil {
			t.Fatalf("the file is not named for its provider: %v", err)
		}
		for _, data := range [][]byte{file, served} {
			document, _ := jsonschema.UnmarshalJSON(bytes.NewReader(data))
			if err := schema.Validate(document); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestBuiltInCapabilitiesObeyTheRulesForCustomOnes(t *testing.T) {
	eachProvider(t, func(t *testing.T, p *Provider) {
		for _, c := range p.Capabilities {
			var own, normal Capability
			text, _ := json.Marshal(c)
			_, _ = json.Unmarshal(text, &own), json.Unmarshal(text, &normal)
			own.Aliases, own.Auth, normal.Aliases, normal.Auth = nil, nil, nil, nil
			own.Operations, normal.Operations = nil, nil
			if err := normal.normalize(); err != nil || !reflect.DeepEqual(own, normal) {
				t.Errorf("%s is not in normal form: %v", c.ID, err)
			}
			if !strings.HasPrefix(c.ID, p.Provider+"/") || c.Description == "" || len(builtInNamed(c.ID)) != 1 {
				t.Errorf("%s needs its provider's prefix, a description, and an id that is no other's id or alias", c.ID)
			}
			if slices.ContainsFunc(c.Aliases, func(alias string) bool { return !strings.HasPrefix(alias, p.Provider+"/") }) {
				t.Errorf("%s has an alias under another provider", c.ID)
			}
			ownCredential := strings.HasPrefix(c.ID, "openai/codex-") // an API key must never go there
			if slices.ContainsFunc(p.Credential.Hosts, func(h string) bool { return HostMatches(h, c.Host()) }) == ownCredential {
				t.Errorf("%s goes to a host that its credential does not allow", c.ID)
			}
			for _, prefix := range c.Allow.PathPrefixes {
				if path, _ := ParsePath(strings.ReplaceAll(prefix, "*", "x")); c.Covers(path) == 0 {
					t.Errorf("%s denies the whole of its own prefix %s", c.ID, prefix)
				}
			}
		}
	})
}

func TestAVariableBelongsToOneProvider(t *testing.T) {
	owners := map[string]string{}
	for _, p := range Providers() {
		var names []string
		for _, v := range p.Env.Secrets {
			names = append(names, v.Names...)
		}
		for name := range p.Env.BaseURLs {
			names = append(names, name)
		}
		for _, name := range names {
			if other, taken := owners[name]; taken {
				t.Errorf("%s is named by %s and by %s", name, other, p.Provider)
			}
			owners[name] = p.Provider
		}
	}
}

func TestTheCatalogueHasAHundredProvidersAndEveryKnownID(t *testing.T) {
	if n := len(ProviderNames()); n < 100 {
		t.Errorf("there are %d providers", n)
	}
	text, err := os.ReadFile("testdata/known-ids.txt")
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(text)), "\n")[1:] {
		words := strings.Fields(line)
		for _, name := range words[1:] {
			if builtInNamed(words[0]+"/"+name) == nil {
				t.Errorf("%s/%s is not accepted", words[0], name)
			}
		}
	}
}

func ordinary(p *Provider) []*Capability {
	return slices.DeleteFunc(slices.Clone(p.Capabilities), func(c *Capability) bool { return c.Sensitive })
}

func TestEachProvidersTestCallIsCoveredAndItsHostAuthIsUsed(t *testing.T) {
	eachProvider(t, func(t *testing.T, p *Provider) {
		if probe := p.Credential.Test; probe != nil {
			raw, _, _ := strings.Cut(probe.Path, "?")
			if path, err := ParsePath(raw); err != nil || Best(p.Capabilities, probe.Method, path) == nil {
				t.Errorf("no capability covers %s %s", probe.Method, probe.Path)
			}
		}
		for host := range p.Credential.HostAuth {
			if !slices.ContainsFunc(p.Capabilities, func(c *Capability) bool { return c.Host() == host }) {
				t.Errorf("hostAuth names %s, which no capability has", host)
			}
		}
	})
}

func TestOnlyCapabilitiesNamedForItReachKeys(t *testing.T) {
	named := regexp.MustCompile(`keys|tokens|secrets`)
	eachProvider(t, func(t *testing.T, p *Provider) {
		for _, c := range p.Capabilities {
			// graphql-read has the same name at every provider, so its description must say it.
			if c.Sensitive && !named.MatchString(c.ID) && (c.ID != p.Provider+"/graphql-read" || !named.MatchString(c.Description)) {
				t.Errorf("%s is sensitive, and its name does not say so", c.ID)
			}
		}
	})
	for _, endpoint := range []string{
		"openai POST /v1/realtime/client_secrets", "openai POST /v1/organization/admin_api_keys", "anthropic GET /v1/organizations/api_keys",
		"github POST /repos/o/r/keys", "github POST /repos/o/r/actions/runners/registration-token", "github POST /user/keys",
		"github GET /repos/o/r/secret-scanning/alerts", "deepgram POST /v1/projects/p/keys", "deepgram POST /v1/auth/grant",
		"openrouter POST /api/v1/keys", "twilio POST /2010-04-01/Accounts/AC1/Keys.json", "twilio GET /2010-04-01/Accounts/AC1.json",
		"sendgrid POST /v3/api_keys", "resend POST /api-keys", "stripe POST /v1/webhook_endpoints", "stripe POST /v1/ephemeral_keys",
		"vercel GET /v9/projects/p/env", "vercel POST /v3/user/tokens", "netlify GET /api/v1/accounts/a/env", "heroku GET /apps/a/config-vars",
		"gitlab GET /api/v4/projects/a%2Fb/variables", "gitlab POST /api/v4/projects/1/access_tokens", "cloudflare POST /client/v4/user/tokens",
		"supabase GET /v1/projects/p/api-keys", "digitalocean GET /v2/kubernetes/clusters/c/kubeconfig",
		"datadog GET /api/v2/api_keys", "sentry GET /api/0/projects/o/p/keys/", "discord GET /api/v10/channels/1/webhooks",
		"trello GET /1/members/me/tokens", "plaid POST /item/public_token/exchange", "microsoft POST /v1.0/applications/a/addPassword",
	} {
		words := strings.Fields(endpoint)
		path, _ := ParsePath(words[2])
		p := BuiltIn(words[0])
		if p == nil {
			t.Errorf("there is no provider %s", words[0])
		} else if c := Best(ordinary(p), words[1], path); c != nil && c.Host() != "raw.githubusercontent.com" {
			t.Errorf("%s reaches %s", c.ID, endpoint)
		}
	}
}

func TestGitFetchCannotPush(t *testing.T) {
	for raw, fetches := range map[string]bool{"/o/r.git/git-upload-pack": true, "/o/r.git/git-receive-pack": false} {
		path, _ := ParsePath(raw)
		if (Best(builtInNamed("github/git-fetch"), "POST", path) != nil) != fetches || (Best(builtInNamed("github/git-push"), "POST", path) != nil) == fetches {
			t.Errorf("fetch and push are not apart on %s", raw)
		}
	}
}

func TestAWildcardMatchesOnDotBoundariesAndNeverItsApex(t *testing.T) {
	pattern, _ := NormalizeHostPattern("*.Bücher.example")
	for host, want := range map[string]bool{
		"a.xn--bcher-kva.example": true, "a.b.xn--bcher-kva.example": true, "xn--bcher-kva.example": false,
		"axn--bcher-kva.example": false, "a.xn--bcher-kva.example.io": false, "a.xn--bcher-kva.example:8443": false,
	} {
		if HostMatches(pattern, host) != want {
			t.Errorf("%s on %s is not %t", pattern, host, want)
		}
	}
	for _, bad := range []string{"*", "*.com", "*example.com", "a.*.example.com", "*.*.example.com", "*.0.0.1"} {
		if _, err := NormalizeHostPattern(bad); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}
