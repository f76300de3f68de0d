package e2e

import (
	"net/http"
	"net/http/cgi"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const gitLabKey = "glpat-0123456789abcdefghij"

func startGitLab(t *testing.T) *broker {
	b := start(t)
	b.store("gitlab", "gitlab", gitLabKey)
	fakeRecords(b, map[string]string{
		"/api/v4/projects/7":                  `{"path_with_namespace":"Acme/tools/App"}`,
		"/api/v4/projects/8":                  `{"path_with_namespace":"acme/tools/payroll"}`,
		"/api/v4/projects/7/merge_requests/1": `{"source_branch":"agent/x","target_branch":"main"}`,
		"/api/v4/projects/7/merge_requests/2": `{"source_branch":"agent/x","target_branch":"agent/y"}`,
		"/api/v4/projects/7/merge_requests/3": `{"source_branch":"release","target_branch":"agent/y"}`,
	})
	return b
}

func TestAGitLabGrantStaysInItsRepository(t *testing.T) {
	g := startGitLab(t).limited("gitlab", object{"only": object{"repo": []string{"acme/tools/app"}}})
	for _, project := range []string{"7", "acme%2Ftools%2Fapp", "ACME%2ftools%2fApp", "acme%2Ftools%2F%61pp"} {
		g.passesAll("GET /api/v4/projects/"+project+"/issues", "GET /api/v4/projects/"+project+"/repository/files/docs%2Fa.md/raw?ref=main")
	}
	for _, project := range []string{"8", "acme%2Ftools%2Fpayroll", "acme%2Ftools", "acme%2Ftools%2Fapp%2Finner"} {
		g.stops(reachesAnother, "GET /api/v4/projects/"+project+"/issues")
	}
	g.passesAll(
		"GET /api/v4/user",
		"GET /acme/tools/app.git/info/refs?service=git-upload-pack",
		"GET /Acme/Tools/App/info/refs?service=git-upload-pack",
		`POST /api/v4/projects/7/merge_requests {"title":"t","target_project_id":7}`,
	)
	g.stopsAll(reachesAnother,
		"GET /acme/tools/payroll.git/info/refs?service=git-upload-pack",
		"GET /api/v4/projects/7/repository/compare?from=a&to=b&from_project_id=8",
		`POST /api/v4/projects/7/merge_requests {"title":"t","target_project_id":8}`,
		"POST /api/v4/projects/7/repository/commits branch=b&start_project=acme/tools/payroll",
	)
	g.stopsAll(reachIsUnknown,
		"GET /api/v4/projects/9/issues",
		"GET /api/v4/projects/acme%252Ftools%252Fapp/issues",
		"GET /api/v4/issues",
		"GET /api/v4/groups/acme/merge_requests",
		"POST /api/v4/projects/7/issues/1/move to_project_id=8",
		"POST /api/v4/projects/acme%2Ftools%2Fapp/issues/1/clone.json to_project_id=8",
		"POST /api/v4/projects/7/issues/1/notes body=/move+acme/tools/payroll",
	)
}

func TestAGitLabGrantChangesOnlyItsBranchesOverTheAPI(t *testing.T) {
	b := startGitLab(t)
	g := b.limited("gitlab", object{"capabilities": []string{"gitlab", "gitlab/graphql-read"}, "push": []string{"agent/*"}})
	const project = " /api/v4/projects/7"
	for _, call := range []string{
		"POST" + project + "/repository/branches?branch=BRANCH&ref=main",
		"DELETE" + project + "/repository/branches/BRANCH",
		"POST" + project + "/repository/commits branch=BRANCH",
		"POST" + project + `/repository/commits?branch=BRANCH {"branch":"agent/x"}`,
		"POST" + project + "/repository/commits/abc/cherry_pick branch=BRANCH",
		"POST" + project + "/repository/commits/abc/revert branch=BRANCH",
		"PUT" + project + "/repository/files/docs%2Fa.md branch=BRANCH",
		"DELETE" + project + "/repository/files/a.md?branch=BRANCH",
		"PUT" + project + "/repository/submodules/lib branch=BRANCH",
		"PUT" + project + "/merge_requests/2 target_branch=BRANCH",
	} {
		g.passes(strings.Replace(call, "BRANCH", "agent%2Fx", 1))
		g.stops(changesAnother, strings.Replace(call, "BRANCH", "main", 1))
	}
	g.passesAll(
		"PUT"+project+"/merge_requests/2/merge",
		"PUT"+project+"/merge_requests/1/rebase",
		"POST"+project+`/merge_requests {"source_branch":"agent/x","target_branch":"main","description":"Do not /merge yet.\n/usr/bin/env is fine."}`,
		"POST"+project+"/merge_requests/1/notes body=Done",
		`POST /api/graphql {"query":"{ currentUser { id } }"}`,
	)
	g.stopsAll(changesAnother,
		"PUT"+project+"/merge_requests/1/merge",
		"PUT"+project+"/merge_requests/1/merge?auto_merge=true",
		"PUT"+project+"/merge_requests/3/merge?should_remove_source_branch=true",
		"PUT"+project+"/merge_requests/3/rebase",
		"POST"+project+"/repository/tags tag_name=agent/v1&ref=main",
		"DELETE"+project+"/repository/tags/v1",
		"POST"+project+"/releases tag_name=v1&ref=main",
	)
	g.stopsAll(reachIsUnknown,
		"PUT"+project+"/merge_requests/1/merge.json",
		"PUT"+project+"/repository/branches/main/unprotect",
		"DELETE"+project+"/repository/merged_branches",
		"POST"+project+"/repository/changelog version=1.0.0",
		"POST"+project+"/merge_requests/1/draft_notes note=/merge",
	)
	for _, text := range []string{`/merge`, `Looks good.\n/MERGE\n`, `ok\r\n/me\rrge\r\n`, `\u002frebase`, `/target_branch main`} {
		g.stopsAll("quick action",
			"POST"+project+`/merge_requests/1/notes {"body":"`+text+`"}`,
			"PUT"+project+`/merge_requests/1/discussions/d/notes/5 {"body":"`+text+`"}`,
			"PUT"+project+`/merge_requests/1 {"description":"`+text+`"}`,
			"POST"+project+`/merge_requests {"description":"`+text+`"}`,
			"POST"+project+`/repository/commits/abc/comments {"note":"`+text+`"}`,
		)
	}
	g.stops("quick action", "POST"+project+"/merge_requests/1/notes?body=%2Fmerge")
	b.limited("gitlab", object{}).passes("POST" + project + "/merge_requests/1/notes body=/merge")
}

func TestGitPushesToGitLabOnlyItsBranchesAndWithoutOptions(t *testing.T) {
	b, root := startGitLab(t).needs("git"), t.TempDir()
	git := func(args ...string) string {
		t.Helper()
		out, err := exec.Command("git", args...).CombinedOutput()
		if err != nil {
			t.Fatalf("git %v: %v: %s", args, err, out)
		}
		return string(out)
	}
	bare := filepath.Join(root, "acme/tools/app.git")
	git("init", "--bare", "-q", bare)
	git("-C", bare, "config", "receive.advertisePushOptions", "true")
	backend := &cgi.Handler{Path: must(exec.LookPath("git")), Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=agent"}}
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != gitLabKey || r.Host != "gitlab.com" {
			http.Error(w, "HTTP Basic: Access denied", http.StatusUnauthorized)
			return
		}
		backend.ServeHTTP(w, r)
	})
	out := b.cli("run", "-c", "gitlab", "--repo", "acme/tools/app", "--push", "agent/*", "--", "sh", "-ec", `exec 2>&1; : "${HTTPS_PROXY:?}"
		git clone -q https://gitlab.com/acme/tools/app.git work && cd work
		git -c user.name=Agent -c user.email=agent@example.com commit -q --allow-empty -m first
		git push origin HEAD:refs/heads/agent/x
		git push origin HEAD:refs/heads/main || true
		git push -o merge_request.create -o merge_request.auto_merge origin HEAD:refs/heads/agent/merged || true`)
	contains(t, out, "the grant may push only to agent/*", "push options")
	equal(t, "refs", git("-C", bare, "for-each-ref", "--format=%(refname)"), "refs/heads/agent/x\n")

	fetching := b.limited("gitlab", object{"capabilities": []string{"gitlab/git-fetch"}})
	fetching.stopsAll("",
		"POST /acme/tools/app.git/git-receive-pack 0000",
		"POST /acme/tools/info/refs/git-receive-pack 0000",
		"GET /api/v4/projects/info/refs",
		"GET /acme/app/-/raw/main/info/refs",
	)
}

func TestABitbucketGrantStaysInItsRepositoryAndBranches(t *testing.T) {
	const (
		own, other = "%7B21fa9bf8-b5b2-4891-97ed-d590bad0f871%7D", "%7B0f1e2d3c-b5b2-4891-97ed-d590bad0f871%7D"
		repos, app = "/2.0/repositories/", " /2.0/repositories/acme/app"
	)
	b := start(t)
	b.store("bitbucket", "bitbucket", "ATCTT-0123456789abcdef")
	fakeRecords(b, map[string]string{
		repos + "%7B%7D/" + own:           `{"full_name":"acme/app"}`,
		repos + "acme/" + own:             `{"full_name":"acme/app"}`,
		repos + own + "/app":              `{"full_name":"acme/app"}`,
		repos + "acme/" + other:           `{"full_name":"acme/payroll"}`,
		repos + "acme/app":                `{"mainbranch":{"name":"main"}}`,
		repos + "acme/app/pullrequests/1": `{"source":{"branch":{"name":"agent/x"}},"destination":{"branch":{"name":"main"}}}`,
		repos + "acme/app/pullrequests/2": `{"source":{"branch":{"name":"agent/x"}},"destination":{"branch":{"name":"agent/y"}}}`,
	})
	g := b.limited("bitbucket", object{"only": object{"repo": []string{"acme/app"}}, "push": []string{"agent/*"}})
	for _, repo := range []string{"acme/app", "ACME/App", "%7B%7D/" + own, "acme/" + own, own + "/app"} {
		g.passes("GET " + repos + repo + "/src/main/README.md")
	}
	g.passesAll(
		"GET"+app+"/diff/agent/x..main",
		"POST"+app+`/refs/branches {"name":"agent/x"}`,
		"DELETE"+app+"/refs/branches/agent/x",
		"POST"+app+"/src branch=agent/x&a.txt=text",
		"POST"+app+`/pullrequests {"source":{"branch":{"name":"agent/x"}},"destination":{"branch":{"name":"main"}}}`,
		"POST"+app+`/pullrequests/1/comments {"content":{"raw":"Done"}}`,
		"POST"+app+"/pullrequests/2/merge",
	)
	g.stopsAll(reachesAnother,
		"GET "+repos+"acme/payroll/commits",
		"GET "+repos+"acme/"+other+"/commits",
		"POST"+app+`/pullrequests {"source":{"repository":{"full_name":"acme/payroll"}}}`,
	)
	g.stopsAll(changesAnother,
		"POST"+app+`/refs/branches {"name":"release"}`,
		"DELETE"+app+"/refs/branches/main",
		"POST"+app+`/refs/tags {"name":"v1"}`,
		"POST"+app+"/src branch=main&a.txt=text",
		"POST"+app+"/src a.txt=text",
		"POST"+app+"/src?branch=agent/x a.txt=text",
		"POST"+app+"/pullrequests/1/merge",
		"PUT"+app+`/pullrequests/2 {"destination":{"branch":{"name":"main"}}}`,
	)
	g.stopsAll(reachIsUnknown,
		"GET "+repos+"acme",
		"GET"+app+"/diff/acme/payroll%3Aabc..main",
		"POST"+app+`/pullrequests {"source":{"repository":{"uuid":"{0f1e2d3c}"}}}`,
		"POST"+app+`/src {"branch":"agent/x"}`,
		"POST"+app+"/src branch=agent/x&files=branch",
		"POST"+app+`/pipelines {"target":{"ref_name":"main"}}`,
	)
}
