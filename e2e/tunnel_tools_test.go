package e2e

import (
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const gitHubKey = "ghp_real0123456789abcdefghijklmnopqrstuv"

func (b *broker) needs(tool string) *broker {
	b.t.Helper()
	if exec.Command(tool, "--version").Run() != nil {
		storetest.Missing(b.t, tool)
	}
	return b
}

// script runs a shell script that must succeed under a grant.
func (b *broker) script(scope, script string) string {
	b.t.Helper()
	return b.cli("run", "-q", "-c", scope, "--", "sh", "-ec", script)
}

func TestRunKeepsProxyExceptionsAndCleansUp(t *testing.T) {
	b := startWithOpenAI(t)
	b.env = append(b.env, "NO_PROXY=dash.test, both.test", "no_proxy=both.test,lower.test", "HTTP_PROXY=http://theirs.test",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=user.name", "GIT_CONFIG_VALUE_0=Ada")
	const direct = "dash.test,both.test,lower.test,127.0.0.1,localhost,::1"
	got := b.needs("git").script("openai", `test "$HTTPS_PROXY $https_proxy" = "$(printf "http://keyvalet:$AIVAULT_TOKEN@${AIVAULT_BASE_URL#http://}%s" " " "")"
		echo $NO_PROXY $no_proxy $HTTP_PROXY $(git config user.name); test -s "$DENO_CERT"; printf %s "$DENO_CERT"`)
	settings, bundle, _ := strings.Cut(got, "\n")
	equal(t, "settings", settings, direct+" "+direct+" http://theirs.test Ada")
	_, err := os.Stat(filepath.Dir(bundle))
	equal(t, "the bundles are gone", os.IsNotExist(err), true)
}

// Each tool calls an intercepted host, and one that only the user's own root vouches for.
func TestToolsUnderRunReachTheProviderAndKeepTheirTrust(t *testing.T) {
	t.Parallel()
	const fetch = ` 'fetch(process.argv.at(-1)).then(r => r.text()).then(t => process.stdout.write(t))' "$url"`
	for _, c := range []struct{ tool, variable, command string }{
		{"curl", "CURL_CA_BUNDLE", `curl -fsS --http2 "$url"`},
		{"curl", "SSL_CERT_DIR", `curl -fsS --http1.1 "$url"`},
		{"python3", "SSL_CERT_FILE", `python3 -c 'import sys, urllib.request as r; sys.stdout.buffer.write(r.urlopen(sys.argv[1]).read())' "$url"`},
		{"node", "NODE_EXTRA_CA_CERTS", "node -e" + fetch},
		{"deno", "DENO_CERT", "DENO_NO_UPDATE_CHECK=1 deno eval" + fetch},
	} {
		t.Run(c.variable, func(t *testing.T) {
			if c.tool == "node" && exec.Command("node", "--use-env-proxy", "-e", "").Run() != nil {
				storetest.Missing(t, "a Node that reads proxy variables (22.21, or 24.5 and later)")
			}
			b := startWithOpenAI(t).needs(c.tool)
			root := b.write("roots/own.pem", certPEM(ca.Certificate))
			if c.variable == "SSL_CERT_DIR" {
				root = filepath.Dir(root)
			}
			b.env = append(b.env, c.variable+"="+root)
			b.up.handle(func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Authorization") == "Bearer "+openAIKey {
					_, _ = io.WriteString(w, "key for ")
				}
				_, _ = io.WriteString(w, r.Host+";")
			})
			got := b.script("openai/models", "for url in https://api.openai.com/v1/models https://other.example.com/; do "+c.command+"; done")
			equal(t, "output", got, "key for api.openai.com;other.example.com;")
		})
	}
}

// startGitHub serves the repository octo/repo and a little of the API to the holder of gitHubKey.
func startGitHub(t *testing.T) *broker {
	b := start(t).needs("git")
	b.store("github", "github", gitHubKey)
	root := t.TempDir()
	equal(t, "git init", exec.Command("git", "init", "-q", "--bare", "-b", "main", root+"/octo/repo.git").Run(), nil)
	backend := &cgi.Handler{
		Path: must(exec.LookPath("git")), Args: []string{"http-backend"},
		Env: []string{"GIT_PROJECT_ROOT=" + root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=octo"},
	}
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		switch {
		case r.Host == "github.com" && password == gitHubKey:
			r.TransferEncoding = nil // package cgi refuses chunks, and git reads to the end without a length
			backend.ServeHTTP(w, r)
		case r.Host == "api.github.com" && r.Header.Get("Authorization") == "Bearer "+gitHubKey:
			fakeJSON(w, 200, `{"path":"`+r.URL.Path+`"}`)
		default:
			w.Header().Set("WWW-Authenticate", `Basic realm="GitHub"`)
			fakeJSON(w, 401, `{"message":"Bad credentials"}`)
		}
	})
	b.write(".gitconfig", "[user]\nname = Ada\nemail = ada@example.com\n[credential]\nhelper = store --file "+b.home+"/saved\n")
	return b
}

func TestGitUnderRunClonesAndPushesOnlyIfItMay(t *testing.T) {
	b := startGitHub(t)
	const remote = "https://github.com/octo/repo.git"
	// A push of over a mebibyte goes in chunks.
	b.cli("run", "-c", "github", "--budget", "5", "--", "sh", "-ec", `git init -q -b main first; cd first
		head -c 2000000 /dev/urandom >data; git add data; git commit -qm One; git push -q `+remote+` main`)
	b.script("github/git-fetch", "git clone -q "+remote+" second; cmp first/data second/data; git -C second commit -q --allow-empty -m Two")

	refused := b.try("", "run", "-c", "github/git-fetch", "--", "git", "-C", "second", "push")
	equal(t, "a read-only push failed", refused.status != 0, true)
	contains(t, refused.stderr, "403")
	for _, path := range []string{"/git-receive-pack", "/info/refs/git-receive-pack", "/git-upload-pack/git-receive-pack", "/git-upload-pack/../git-receive-pack"} {
		b.do("POST", "/v/github/octo/repo.git"+path, b.token("github/git-fetch"), "0000").wantError(403, "policy_violation")
	}
	equal(t, "the remote's history", b.script("github/git-fetch", "git -C first pull -q "+remote+" main; git -C first log --format=%s"), "One\n")
	saved, _ := os.ReadFile(filepath.Join(b.home, "saved"))
	equal(t, "what git saved", string(saved), "")
}

func TestGitUnderRunFailsRatherThanAsksWhenTheKeyIsBad(t *testing.T) {
	b := startGitHub(t)
	b.store("expired", "github", "ghp_expired0123456789abcdef")
	contains(t, b.try("", "run", "-c", "expired", "--", "git", "ls-remote", "https://github.com/octo/repo.git").stderr, "terminal prompts disabled")
}

func TestGHWorksUnderRunWithABudget(t *testing.T) {
	b := startGitHub(t).needs("gh")
	b.store("anthropic", "anthropic", fakeAnthropicKey)
	b.env = append(b.env, "GH_NO_UPDATE_NOTIFIER=1")
	got := b.cli("run", "-c", "anthropic", "github", "--budget", "5", "--", "sh", "-ec", `gh api user -q .path
		gh api graphql -f query='{viewer{login}}' -q .path; gh api -X PATCH repos/octo/repo -f description=New -q .path`)
	equal(t, "output", got, "/user\n/graphql\n/repos/octo/repo\n")
}

// Over TLS the CLI names the bucket in the host, and a recent one uploads in chunks with a checksum at the end.
func TestTheAWSCLIWorksThroughTheTunnel(t *testing.T) {
	b := startAWS(t).needs("aws")
	b.env = append(b.env, "AWS_EC2_METADATA_DISABLED=true", "AWS_DEFAULT_REGION="+awsRegion)
	content := strings.Repeat("a line\n", 10_000)
	b.write("file", content)
	b.script("aws", "unset AWS_ENDPOINT_URL; aws dynamodb list-tables")
	equal(t, "host", b.up.last(t).Host, "dynamodb."+awsRegion+".amazonaws.com")

	b.up.handle(func(_ http.ResponseWriter, r *http.Request) {
		equal(t, "signature", verifySigV4(r, r.Header.Get("X-Amz-Content-Sha256")), nil)
	})
	b.script("aws", "unset AWS_ENDPOINT_URL; aws s3 cp file s3://bucket/")
	got := b.up.last(t)
	equal(t, "request", got.Method+" "+got.Host+got.RequestURI, "PUT s3."+awsRegion+".amazonaws.com/bucket/file")
	equal(t, "the body holds the file", strings.Contains(string(got.body), content), true)
}
