package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/tidwall/gjson"
)

// serveLFS adds git LFS to the host. As at GitHub, the files are on another host, at signed addresses that must get no key.
func (h gitHost) serveLFS() {
	const storage = "github-cloud.githubusercontent.com"
	var files sync.Map
	h.up.handle(func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		switch {
		case r.Host == storage && (r.URL.RawQuery != "signed" || r.Header.Get("Authorization") != ""):
			w.WriteHeader(http.StatusBadRequest)
		case r.Host == storage && r.Method == http.MethodPut:
			files.Store(r.URL.Path, string(must(io.ReadAll(r.Body))))
		case r.Host == storage:
			content, _ := files.Load(r.URL.Path)
			fmt.Fprint(w, content)
		case password == gitHubKey && strings.HasSuffix(r.URL.Path, "/info/lfs/locks/verify"):
			fakeJSON(w, 200, `{"ours":[],"theirs":[]}`)
		case password == gitHubKey && strings.HasSuffix(r.URL.Path, "/info/lfs/objects/batch"):
			request := gjson.ParseBytes(must(io.ReadAll(r.Body)))
			file := request.Get("objects.0")
			fakeJSON(w, 200, fmt.Sprintf(`{"objects":[{"oid":%q,"size":%d,"authenticated":true,"actions":{%q:{"href":"https://%s/%[1]s?signed"}}}]}`,
				file.Get("oid").Str, file.Get("size").Int(), request.Get("operation").Str, storage))
		default:
			h.serve(w, r)
		}
	})
}

func TestGitLFSUploadsAndDownloadsUnderRun(t *testing.T) {
	h := startGitHost(t, "sha1")
	h.needs("git-lfs")
	h.serveLFS()
	h.env = append(h.env, "GIT_SSL_CAINFO="+h.write("roots/own.pem", certPEM(ca.Certificate)))
	h.shell("cd app; git lfs install; git lfs track data; head -c 5000 /dev/urandom >data; git add .; git commit -qm Large")
	h.wantDone("git -C app push -q origin HEAD:refs/heads/agent/x")
	contains(t, h.shell(`git -C "$ROOT/acme/app.git" show agent/x:data`), "oid sha256:")
	h.cli("run", "-c", "github/git-fetch", "github/lfs-fetch", "--repo", "acme/app", "--", "sh", "-ec",
		"git clone -q -b agent/x https://github.com/acme/app second; cmp app/data second/data")
}

func TestOnlyAGrantThatMayPushLargeFilesUploadsThem(t *testing.T) {
	b := start(t)
	b.store("github", "github", gitHubKey)
	const batch = "POST /acme/app.git/info/lfs/objects/batch"
	fetcher := b.token("github/git-fetch", "github/lfs-fetch")
	b.wantOutcome(fetcher, batch, `{"operation":"download"}`, passes)
	b.wantOutcome(fetcher, batch, `{"operation":"upload"}`, "upload")
	b.wantOutcome(fetcher, batch, `{"operation":"download","Operation":"upload"}`, cannotBeTold)
	b.wantOutcome(fetcher, batch, `{}`, cannotBeTold)
	b.wantOutcome(fetcher, batch+"?operation=upload", `{"operation":"download"}`, cannotBeTold)
	b.wantOutcome(fetcher, batch+"/git-receive-pack", `{"operation":"download"}`, "no capability")
	b.wantOutcome(b.token("github/git"), batch, `{"operation":"upload"}`, passes)
	b.wantOutcome(b.agentToken(), batch, `{"operation":"upload"}`, passes)
	b.wantOutcome(b.agentToken(), "POST /acme/secret.git/info/lfs/objects/batch", `{"operation":"download"}`, reachesSecret)
}
