package e2e

import (
	"crypto/x509"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func TestKeyRotateReplacesTheRootsButNotUnderAnEarlierGrant(t *testing.T) {
	b := startWithOpenAI(t)
	earlier, oldRoots := b.token("openai"), b.ownRoots()
	b.operate("POST", "/api/key/rotate", object{}).wantStatus(200)
	later, newRoots := b.token("openai"), b.ownRoots()
	const models = "https://api.openai.com/v1/models"
	b.proxied(earlier, oldRoots, true).get(models).wantStatus(200)
	b.proxied(earlier, newRoots, true).get(models).wantStatus(200)
	b.proxied(later, newRoots, true).get(models).wantStatus(200)
	_, err := b.proxied(later, oldRoots, true).Get(models)
	equal(t, "the old roots are refused", errors.As(err, new(x509.UnknownAuthorityError)), true)
	b.do("GET", "/ca.pem?hosts=api.openai.com,not+a+host", "", nil).wantError(400, "invalid_request")
}

// Each real client gets the roots of a run. Afterwards the master key is rotated twice, and the owner adds a key for a host of their own.
func TestARunsRootsOutlastRotationsAndVouchForNoOtherHost(t *testing.T) {
	b := startWithOpenAI(t)
	b.up.handle(func(http.ResponseWriter, *http.Request) {})
	serve := func(id string) {
		b.operate("POST", "/aivault/credentials", object{"id": id, "provider": id, "secret": tunnelKey, "auth": tunnelAuth, "hosts": []string{id + ".example.com"}}).wantStatus(201)
		allow := object{"hosts": []string{id + ".example.com"}, "methods": []string{"GET"}, "pathPrefixes": []string{"/"}}
		b.operate("POST", "/aivault/capabilities", object{"id": id + "/all", "provider": id, "allow": allow}).wantStatus(201)
	}
	serve("known")
	run := b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"openai"}, "run": true}).wantStatus(201)
	runRoots := b.write("run-roots.pem", run.get("ca").Str)
	serve("later")
	token, _ := b.mint(object{"capabilities": []string{"openai", "known", "later"}})
	for range 2 {
		b.operate("POST", "/api/key/rotate", object{}).wantStatus(200)
	}
	laterRoots := b.write("later-roots.pem", b.do("GET", "/ca.pem?hosts=later.example.com", "", nil).wantStatus(200).body)
	laterToken, _ := b.mint(object{"capabilities": []string{"known", "later"}})
	tokenFor := map[string]string{runRoots: token, laterRoots: laterToken}
	cases := []struct {
		roots, address string
		trusted        bool
	}{
		{runRoots, "https://api.openai.com/v1/models", true}, {runRoots, "https://known.example.com/", true}, {runRoots, "https://later.example.com/", false},
		{laterRoots, "https://later.example.com/", true}, {laterRoots, "https://known.example.com/", false},
	}
	t.Run("go", func(t *testing.T) {
		for _, c := range cases {
			pool := x509.NewCertPool()
			pool.AppendCertsFromPEM(must(os.ReadFile(c.roots)))
			_, err := b.proxied(tokenFor[c.roots], pool, true).Head(c.address)
			equal(t, c.address+" under "+filepath.Base(c.roots), err == nil, c.trusted)
		}
	})
	const fetch = ` 'fetch(process.argv.at(-1)).then(r => process.exit(r.ok ? 0 : 1))' "$url"`
	for tool, command := range map[string]string{
		"curl":    `curl -fsS --cacert "$roots" "$url"`,
		"git":     `GIT_SSL_CAINFO=$roots GIT_HTTP_PROXY_AUTHMETHOD=basic git ls-remote "$url"`,
		"python3": `SSL_CERT_FILE=$roots python3 -c 'import sys, urllib.request as r; r.urlopen(sys.argv[1])' "$url"`,
		"node":    `NODE_EXTRA_CA_CERTS=$roots node --use-env-proxy -e` + fetch,
		"deno":    `DENO_CERT=$roots DENO_NO_UPDATE_CHECK=1 deno eval` + fetch,
	} {
		t.Run(tool, func(t *testing.T) {
			if exec.Command(tool, "--version").Run() != nil || tool == "node" && exec.Command("node", "--use-env-proxy", "-e", "").Run() != nil {
				storetest.Missing(t, "a current "+tool)
			}
			for _, c := range cases {
				client := exec.CommandContext(t.Context(), "sh", "-c", command)
				client.Dir = t.TempDir()
				client.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + client.Dir, "roots=" + c.roots, "url=" + c.address, "https_proxy=http://keyvalet:" + tokenFor[c.roots] + "@" + b.address}
				if output, err := client.CombinedOutput(); (err == nil) != c.trusted {
					t.Errorf("%s under %s: %v: %s", c.address, filepath.Base(c.roots), err, output)
				}
			}
		})
	}
}
