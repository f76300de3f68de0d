package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/cgi"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// gitHost is a broker in front of git's own server, which poses as github.com.
type gitHost struct {
	*broker
	root string
	// serve is what the upstream does with a request.
	serve http.HandlerFunc
}

// startGitHost serves acme/app and acme/secret, each with the branches main and release. The folder "app" is a clone of the first.
func startGitHost(t *testing.T, objectFormat string) gitHost {
	h := gitHost{broker: start(t).needs("git"), root: t.TempDir()}
	h.store("github", "github", gitHubKey)
	h.write(".gitconfig", "[user]\nname = Ada\nemail = ada@example.com\n")
	h.shell(`git init -q -b main --object-format=` + objectFormat + ` seed
		git -C seed commit -q --allow-empty -m One; git -C seed commit -q --allow-empty -m Two; git -C seed branch release
		for name in app secret; do git clone -q --bare seed "$ROOT/acme/$name.git"; done`)
	backend := &cgi.Handler{
		Path: must(exec.LookPath("git")), Args: []string{"http-backend"},
		Env: []string{"GIT_PROJECT_ROOT=" + h.root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=octo"},
	}
	h.serve = func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); r.Host != "github.com" || password != gitHubKey {
			fakeJSON(w, 401, `{"message":"Bad credentials"}`)
			return
		}
		// GitHub takes a name in any letter case. Package cgi refuses chunks, and git reads to the end without a length.
		r.URL.Path, r.TransferEncoding = strings.ToLower(r.URL.Path), nil
		backend.ServeHTTP(w, r)
	}
	h.up.handle(h.serve)
	h.wantDone("git clone -q https://github.com/acme/app.git")
	return h
}

// shell runs a script that must succeed, without the broker. $ROOT is the server's folder.
func (h gitHost) shell(script string) string {
	h.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = h.home, append([]string{"ROOT=" + h.root}, h.env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// asAgent runs a script under a grant for one repository and the branches agent/*.
func (b *broker) asAgent(script string) outcome {
	return b.try("", "run", "-q", "-c", "github", "--repo", "acme/app", "--push", "agent/*", "--", "sh", "-ec", script)
}

// wantDone runs a script that must succeed as the agent, and returns its output.
func (b *broker) wantDone(script string) string {
	b.t.Helper()
	o := b.asAgent(script)
	if o.status != 0 {
		b.t.Fatalf("%s: status %d\n%s%s", script, o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

// wantPushed checks that the server has a branch at the commit that a clone has checked out.
func (h gitHost) wantPushed(clone, branch string) {
	h.t.Helper()
	equal(h.t, branch, h.shell(`git -C "$ROOT/acme/app.git" rev-parse `+branch), h.shell("git -C "+clone+" rev-parse HEAD"))
}

// pushes returns the pushes that reached the server, without git's empty probes.
func (h gitHost) pushes() (all []seen) {
	for _, r := range h.up.seen() {
		if strings.HasSuffix(r.URL.Path, "/git-receive-pack") && string(r.body) != "0000" {
			all = append(all, r)
		}
	}
	return all
}

// wantRefused runs a push that must fail without reaching the server, and checks what git prints.
func (h gitHost) wantRefused(script string, printed ...string) {
	h.t.Helper()
	before := len(h.pushes())
	o := h.asAgent(script)
	equal(h.t, script+" failed", o.status != 0, true)
	contains(h.t, o.stderr, printed...)
	equal(h.t, "pushes that reached the server", len(h.pushes()), before)
}

const onlyAgentBranches = " (keyvalet: the grant may push only to agent/*)"

func TestGitPushesOnlyToTheGrantsBranches(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		t.Run(format, func(t *testing.T) {
			h := startGitHost(t, format)
			h.wantDone("cd app; git commit -q --allow-empty -m Three; git tag v1; git tag agent/v1; git push -q origin HEAD:refs/heads/agent/x HEAD:refs/heads/agent/old")
			h.wantPushed("app", "agent/x")
			h.wantDone("cd app; git commit -q --amend --allow-empty -m Again; git push -qf origin HEAD:agent/x; git push -q origin :agent/old")
			h.wantPushed("app", "agent/x")

			h.wantRefused("git -C app push origin main", "[remote rejected] main -> main"+onlyAgentBranches, "leave this change to a person")
			h.wantRefused("git -C app push -f origin HEAD~2:main", "-> main"+onlyAgentBranches)
			h.wantRefused("git -C app push origin :release", "release"+onlyAgentBranches)
			h.wantRefused("git -C app push origin v1", "v1 -> v1"+onlyAgentBranches)
			h.wantRefused("git -C app push origin refs/tags/agent/v1", "agent/v1"+onlyAgentBranches)
			h.wantRefused("git -C app push origin HEAD:refs/heads/agent/y main", "-> main"+onlyAgentBranches, "-> agent/y (keyvalet: another ref of this push is refused)")
			equal(t, "the server's refs", h.shell(`git -C "$ROOT/acme/app.git" for-each-ref --format='%(refname) %(subject)'`),
				"refs/heads/agent/x Again\nrefs/heads/main Two\nrefs/heads/release Two\n")
		})
	}
}

// Above http.postBuffer, git sends a probe and then the push in chunks.
func TestALargePushIsCheckedLikeASmallOne(t *testing.T) {
	h := startGitHost(t, "sha1")
	h.shell("cd app; head -c 6000000 /dev/urandom >data; git add data; git commit -qm Large")
	for _, version := range []string{"HTTP/1.1", "HTTP/2"} {
		h.wantRefused("git -C app -c http.version="+version+" push origin main", "main -> main"+onlyAgentBranches)
	}
	h.wantDone("git -C app push -q origin HEAD:refs/heads/agent/x")
	h.wantPushed("app", "agent/x")
	equal(t, "the push had no length", h.pushes()[0].ContentLength, -1)
}

func TestAShallowClonesPushIsChecked(t *testing.T) {
	h := startGitHost(t, "sha1")
	h.wantDone("git clone -q --depth 1 https://github.com/acme/app thin; cd thin; git commit -q --allow-empty -m Three; git push -q origin HEAD:refs/heads/agent/x")
	h.wantPushed("thin", "agent/x")
	equal(t, "the push began with", string(h.pushes()[0].body[4:12]), "shallow ")
	h.wantRefused("git -C thin push origin main", "main -> main"+onlyAgentBranches)
}

func TestASignedPushIsChecked(t *testing.T) {
	h := startGitHost(t, "sha1")
	if _, err := exec.LookPath("ssh-keygen"); err != nil {
		storetest.Missing(t, "ssh-keygen")
	}
	h.shell(`ssh-keygen -q -t ed25519 -N '' -f key
		git -C "$ROOT/acme/app.git" config receive.certNonceSeed seed; git -C "$ROOT/acme/app.git" config receive.advertisePushOptions true
		cd app; git config gpg.format ssh; git config user.signingKey ` + filepath.Join(h.home, "key") + `; git commit -q --allow-empty -m Three`)
	h.wantRefused("git -C app push --signed origin HEAD:refs/heads/agent/x main", "main -> main"+onlyAgentBranches)
	h.wantDone("git -C app push -q --signed -o ci.skip origin HEAD:refs/heads/agent/x")
	h.wantPushed("app", "agent/x")
	contains(t, string(h.pushes()[0].body), "push-cert-end", "ci.skip")
}

// git never compresses a push, but its server takes one that is compressed.
func TestAGzippedPushIsChecked(t *testing.T) {
	h := startGitHost(t, "sha1")
	token, _ := h.mint(object{"capabilities": []string{"github"}, "push": []string{"agent/*"}})
	commit := strings.TrimSpace(h.shell("git -C app rev-parse HEAD"))
	emptyPack := h.shell("git -C app pack-objects -q --stdout </dev/null")
	push := func(ref, coding string) answer {
		command := strings.Repeat("0", 40) + " " + commit + " " + ref + "\x00report-status"
		var body bytes.Buffer
		zip := gzip.NewWriter(&body)
		fmt.Fprintf(zip, "%04x%s0000%s", len(command)+4, command, emptyPack)
		equal(t, "gzip", zip.Close(), nil)
		return h.do("POST", "/v/github/acme/app.git/git-receive-pack", token, &body, "Content-Type", "application/x-git-receive-pack-request", "Content-Encoding", coding)
	}
	for _, coding := range []string{"gzip", "x-gzip"} {
		contains(t, push("refs/heads/other", coding).body, "ng refs/heads/other keyvalet: the grant may push only to agent/*")
	}
	for _, coding := range []string{"deflate", "identity", "gzip, gzip"} {
		push("refs/heads/agent/x", coding).wantError(403, "policy_violation")
	}
	equal(t, "pushes that reached the server", len(h.pushes()), 0)
	contains(t, push("refs/heads/agent/x", "gzip").body, "ok refs/heads/agent/x")
	h.wantPushed("app", "agent/x")
}

func TestGitReachesOnlyTheGrantsRepositoryInAnySpelling(t *testing.T) {
	h := startGitHost(t, "sha1")
	for _, name := range []string{"acme/app", "ACME/App.git", "acme/app.git/"} {
		contains(t, h.wantDone("git ls-remote https://github.com/"+name), "refs/heads/release")
	}
	before := len(h.up.seen())
	for _, name := range []string{"acme/secret", "acme/secret.git", "ACME/Secret.git", "acme/%73ecret", "acme/app.wiki.git", "acme/app/../secret"} {
		h.wantRefused("git clone https://github.com/"+name+" other", "remote: keyvalet: the grant may use only the repository acme/app")
	}
	h.wantRefused("git -C app push https://github.com/acme/secret.git HEAD:refs/heads/agent/x", "this call reaches acme/secret")
	equal(t, "requests that reached the server", len(h.up.seen()), before)
}
