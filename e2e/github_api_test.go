package e2e

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// agentToken is for acme/app and the branches agent/*.
func (b *broker) agentToken() string {
	token, _ := b.mint(object{"capabilities": []string{"github"}, "only": object{"repo": []string{"acme/app"}}, "push": []string{"agent/*"}})
	return token
}

// passes is a table's outcome for a call that reaches the upstream. Any other outcome is a part of the refusal's message.
const passes = ""

// wantOutcome checks whether a call was refused, and why. The broker's own look-ups do not count as the call reaching the upstream.
func (b *broker) wantOutcome(token, call, body, outcome string) {
	b.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	before := len(b.up.seen())
	a := b.do(method, "/v/github"+path, token, body, "Content-Type", "application/json", "User-Agent", "the-caller")
	reached := false
	for _, r := range b.up.seen()[before:] {
		reached = reached || r.UserAgent() == "the-caller"
	}
	refused := a.StatusCode == http.StatusForbidden && strings.Contains(a.get("message").Str, outcome)
	if outcome == passes && !reached || outcome != passes && (reached || !refused) {
		b.t.Errorf("%s %s: want %q, got %d %s", call, body, outcome, a.StatusCode, a.body)
	}
}

const (
	changesMain   = "this call would change refs/heads/main"
	reachesSecret = "this call reaches acme/secret"
	reachesByID   = "this call reaches another one"
	cannotBeTold  = "cannot be told"
)

func TestGitHubsRESTAPIKeepsToTheGrantsRepositoryAndBranches(t *testing.T) {
	b := start(t)
	startGitHubAPI(b)
	token := b.agentToken()
	// These are tried under each spelling of the repository.
	inRepository := []struct{ call, body, outcome string }{
		{"GET ", "", passes},
		{"GET /branches/main/protection", "", passes},
		{"POST /git/refs", `{"ref":"refs/heads/agent/x"}`, passes},
		{"POST /git/refs", `{"ref":"refs/heads/main"}`, changesMain},
		{"POST /git/refs", `{"ref":"refs/tags/agent/x"}`, "refs/tags/agent/x"},
		{"POST /git/refs", `{"ref":"refs/heads/agent/../main"}`, "would change"},
		{"POST /git/refs", `{"ref":"refs/heads/agent/x","ref":"refs/heads/main"}`, cannotBeTold},
		{"POST /git/refs?ref=refs/heads/main", `{"ref":"refs/heads/agent/x"}`, changesMain},
		{"PATCH /git/refs/heads/agent/x", `{"force":true}`, passes},
		{"PATCH /git/refs/heads/main", `{"force":true}`, changesMain},
		{"POST /git/refs/heads/main", `{"ref":"refs/heads/agent/x"}`, changesMain},
		{"PATCH /git/refs/heads/%6dain", `{}`, changesMain},
		{"DELETE /git/refs/heads/agent/x", "", passes},
		{"DELETE /git/refs/heads/release", "", "refs/heads/release"},
		{"PUT /contents/docs/a.md", `{"branch":"agent/x"}`, passes},
		{"PUT /contents/a.md", `{"branch":"main"}`, changesMain},
		{"PUT /contents/a.md", `{}`, changesMain},
		{"PUT /contents/a.md", `{"branch":null}`, "the grant may change"},
		{"PUT /contents/a.md", `{"branch":""}`, "the grant may change"},
		{"PUT /contents/a.md", `{"Branch":"agent/x"}`, "the grant may change"},
		{"PUT /contents/a.md", `{"branch":[]}`, "the grant may change"},
		{"PUT /contents/a.md?branch=agent/x", `{}`, changesMain},
		{"DELETE /contents/a.md", `{}`, changesMain},
		{"POST /git/commits", `{"message":"A commit that no ref has yet"}`, passes},
		{"POST /merges", `{"base":"agent/x","head":"main"}`, passes},
		{"POST /merges", `{"base":"main","head":"agent/x"}`, changesMain},
		{"POST /merge-upstream", `{"branch":"main"}`, changesMain},
		{"POST /pulls", `{"base":"main","head":"agent/x"}`, passes},
		{"PATCH /pulls/1", `{"title":"Other"}`, passes},
		{"PATCH /pulls/2", `{"base":"main"}`, changesMain},
		{"PUT /pulls/1/merge", `{}`, changesMain},
		{"PUT /pulls/1/merge/", `{}`, changesMain},
		{"PUT /pulls/2/merge", `{}`, passes},
		{"PUT /pulls/4/merge", `{}`, "refs/heads/release"},
		{"PUT /pulls/9/merge", `{}`, cannotBeTold},
		{"PUT /pulls/1/merge-async", `{}`, cannotBeTold},
		{"PUT /pulls/1/update-branch", `{}`, passes},
		{"PUT /pulls/4/update-branch", `{}`, "refs/heads/release"},
		{"POST /branches/agent/x/rename", `{"new_name":"agent/y"}`, passes},
		{"POST /branches/agent/x/rename", `{"new_name":"main"}`, changesMain},
		{"POST /branches/main/rename", `{"new_name":"agent/y"}`, changesMain},
		{"DELETE /branches/main/protection", "", cannotBeTold},
		{"PUT /branches/agent/x/protection", `{}`, cannotBeTold},
		{"POST /branches/main/protection/enforce_admins", `{"new_name":"agent/y"}`, cannotBeTold},
		{"POST /rulesets", `{}`, cannotBeTold},
		{"DELETE /rulesets/1", "", cannotBeTold},
		{"PATCH ", `{"default_branch":"agent/x"}`, cannotBeTold},
		{"DELETE ", "", cannotBeTold},
		{"POST /releases", `{"tag_name":"v1"}`, "refs/tags/v1"},
		{"POST /actions/workflows/1/dispatches", `{"ref":"main"}`, cannotBeTold},
		{"POST /issues", `{"title":"Fault"}`, passes},
		{"POST /issues/3/comments", `{"body":"Text"}`, passes},
		{"POST /issues/3/assignees", `{"agent_assignment":{"target_repo":"acme/secret"}}`, reachesSecret},
		{"POST /forks", `{}`, cannotBeTold},
		{"POST /transfer", `{"new_owner":"other"}`, cannotBeTold},
	}
	for _, repository := range []string{"/repos/acme/app", "/repos/ACME/App", "/repositories/1"} {
		for _, c := range inRepository {
			b.wantOutcome(token, strings.Replace(c.call, " ", " "+repository, 1), c.body, c.outcome)
		}
	}
	for call, outcome := range map[string]string{
		"GET /user":                                           passes,
		"GET /rate_limit":                                     passes,
		"GET /repos/acme/secret":                              reachesSecret,
		"GET /repos/Acme/SECRET/contents/a.md":                reachesSecret,
		"POST /repos/acme/secret/issues":                      reachesSecret,
		"GET /repositories/2/issues":                          reachesByID,
		"GET /repositories/3/issues":                          cannotBeTold,
		"GET /repositories":                                   cannotBeTold,
		"GET /user/repos":                                     cannotBeTold,
		"GET /orgs/acme/repos":                                cannotBeTold,
		"GET /notifications":                                  cannotBeTold,
		"GET /search/issues?q=repo:acme/app+crash":            passes,
		"GET /search/code?q=password":                         cannotBeTold,
		"GET /search/code?q=repo:acme/app+OR+password":        cannotBeTold,
		"GET /search/code?q=repo:acme/app&q=password":         cannotBeTold,
		"GET /search/issues?q=repo:acme/app+repo:acme/secret": reachesSecret,
	} {
		b.wantOutcome(token, call, "", outcome)
	}
}

func graphQLBody(query string) string {
	return `{"query":"` + strings.ReplaceAll(query, `"`, `\"`) + `"}`
}

func TestGitHubsGraphQLKeepsToTheGrantsRepositoryAndBranches(t *testing.T) {
	b := start(t)
	startGitHubAPI(b)
	token := b.agentToken()
	for mutation, outcome := range map[string]string{
		`createRef(input: {repositoryId: "R_app", name: "refs/heads/agent/y"})`:                                             passes,
		`createRef(input: {repositoryId: "R_app", name: "refs/heads/main"})`:                                                changesMain,
		`createRef(input: {repositoryId: "R_secret", name: "refs/heads/agent/y"})`:                                          reachesByID,
		`updateRef(input: {refId: "REF_app_agent/x"})`:                                                                      passes,
		`updateRef(input: {refId: "REF_app_main", force: true})`:                                                            changesMain,
		`deleteRef(input: {refId: "REF_app_main"})`:                                                                         changesMain,
		`deleteRef(input: {refId: "REF_secret_agent/x"})`:                                                                   reachesByID,
		`updateRefs(input: {repositoryId: "R_app", refUpdates: [{name: "refs/heads/agent/x"}, {name: "refs/heads/main"}]})`: changesMain,
		`updateRefs(input: {repositoryId: "R_app", refUpdates: {name: "refs/heads/main"}})`:                                 changesMain,
		`createCommitOnBranch(input: {branch: {repositoryNameWithOwner: "acme/app", branchName: "agent/x"}})`:               passes,
		`createCommitOnBranch(input: {branch: {repositoryNameWithOwner: "acme/app", branchName: "main"}})`:                  changesMain,
		`createCommitOnBranch(input: {branch: {repositoryNameWithOwner: "acme/secret", branchName: "agent/x"}})`:            reachesSecret,
		`createCommitOnBranch(input: {branch: {id: "REF_app_main", branchName: "agent/x"}})`:                                changesMain,
		`mergeBranch(input: {repositoryId: "R_app", base: "main", head: "agent/x"})`:                                        changesMain,
		`mergePullRequest(input: {pullRequestId: "PR_app_2"})`:                                                              passes,
		`mergePullRequest(input: {pullRequestId: "PR_app_1"})`:                                                              changesMain,
		`mergePullRequest(input: {pullRequestId: "PR_secret_2"})`:                                                           reachesByID,
		`enablePullRequestAutoMerge(input: {pullRequestId: "PR_app_1"})`:                                                    changesMain,
		`enqueuePullRequest(input: {pullRequestId: "PR_app_1"})`:                                                            changesMain,
		`updatePullRequest(input: {pullRequestId: "PR_app_2", baseRefName: "main"})`:                                        changesMain,
		`createBranchProtectionRule(input: {repositoryId: "R_app", pattern: "main"})`:                                       cannotBeTold,
		`updateRepositoryRuleset(input: {repositoryRulesetId: "RRS_app"})`:                                                  cannotBeTold,
		`updateRepository(input: {repositoryId: "R_app", name: "other"})`:                                                   cannotBeTold,
		`transferIssue(input: {issueId: "I_app_3", repositoryId: "R_secret"})`:                                              cannotBeTold,
		`addComment(input: {subjectId: "I_app_3"})`:                                                                         passes,
		`addComment(input: {subjectId: "I_secret_3"})`:                                                                      reachesByID,
		`addComment(input: {subjectId: "I_unknown"})`:                                                                       cannotBeTold,
		`addComment(input: {subjectId: "U_octo"})`:                                                                          cannotBeTold,
		`createIssue(input: {repositoryId: "R_app", assigneeIds: ["U_octo"], labelIds: ["LA_app"]})`:                        passes,
		`createIssue(input: {repositoryId: "R_app", parentIssueId: "I_secret_3"})`:                                          reachesByID,
		`updateIssue(input: {id: "I_app_3", assignees: [{actorId: "U_octo"}]})`:                                             passes,
		`updateIssue(input: {id: "I_app_3", agentAssignment: {targetRepositoryId: "R_secret"}})`:                            reachesByID,
	} {
		b.wantOutcome(token, "POST /graphql", graphQLBody("mutation { "+mutation+" { clientMutationId } }"), outcome)
	}
	const app = `repository(owner: "acme", name: "app")`
	for query, outcome := range map[string]string{
		`{ viewer { login } ` + app + ` { issues { nodes { body author { login } } } } }`:                            passes,
		`{ node(id: "I_app_3") { ... on Issue { body } } }`:                                                          passes,
		`{ node(id: "I_secret_3") { ... on Issue { body } } }`:                                                       reachesByID,
		`{ nodes(ids: ["I_app_3", "I_secret_3"]) { id } }`:                                                           reachesByID,
		`{ a: ` + app + ` { id } b: repository(owner: "acme", name: "secret") { id } }`:                              reachesSecret,
		`query($name: String = "secret") { repository(owner: "acme", name: $name) { id } }`:                          reachesSecret,
		`{ viewer { repositories(first: 9) { nodes { name } } } }`:                                                   cannotBeTold,
		`{ organization(login: "acme") { repository(name: "secret") { id } } }`:                                      cannotBeTold,
		`{ resource(url: "https://github.com/acme/secret") { url } }`:                                                cannotBeTold,
		`{ search(type: ISSUE, query: "password") { issueCount } }`:                                                  cannotBeTold,
		`{ ` + app + ` { owner { repository(name: "secret") { id } } } }`:                                            cannotBeTold,
		`{ ` + app + ` { parent { issues { nodes { body } } } } }`:                                                   cannotBeTold,
		`{ ` + app + ` { issue(number: 3) { timelineItems { totalCount } } } }`:                                      cannotBeTold,
		`{ ` + app + ` { issue(number: 3) { issueType { issues(repositoryId: "R_secret") { nodes { body } } } } } }`: cannotBeTold,
		`{ ` + app + ` { ...F parent { ...F } } } fragment F on Repository { issues { totalCount } }`:                cannotBeTold,
		`{ ` + app + ` { tempCloneToken } }`:                                                                         cannotBeTold,
	} {
		b.wantOutcome(token, "POST /graphql", graphQLBody(query), outcome)
	}
	b.wantOutcome(token, "GET /graphql?query="+url.QueryEscape(`mutation { deleteRef(input: {refId: "REF_app_main"}) { clientMutationId } }`), "", "no capability")
	// The caller must not learn the name of the repository behind an id.
	lacks(t, b.do("POST", "/v/github/graphql", token, graphQLBody(`{ node(id: "R_secret") { id } }`)).wantError(403, "policy_violation").body, "acme/secret")
}

func TestGraphQLReadAdmitsOnlyQueriesHoweverTheyAreWritten(t *testing.T) {
	b := start(t)
	startGitHubAPI(b)
	token := b.token("github/graphql-read")
	const query, mutation = `{ viewer { login } }`, `mutation M { viewer: deleteRef(input: {refId: "REF_app_main"}) { clientMutationId } }`
	const stored = `"extensions":{"persistedQuery":{"version":1,"sha256Hash":"abc"}}`
	for body, outcome := range map[string]string{
		graphQLBody(query): passes,
		graphQLBody(`query mutation { mutation: viewer { ...F } } fragment F on User { login } # mutation`): passes,
		"[" + graphQLBody(query) + "," + graphQLBody(query) + "]":                                           passes,
		graphQLBody(mutation): "mutation",
		graphQLBody(`fragment F on Mutation { deleteRef { clientMutationId } } mutation { ...F }`): "mutation",
		graphQLBody(`query Q ` + query + mutation):                                                 "mutation",
		graphQLBody(`subscription { changes }`):                                                    "subscription",
		"[" + graphQLBody(query) + "," + graphQLBody(mutation) + "]":                               "mutation",
		`{` + stored + `}`:                                            cannotBeTold,
		`{"query":"` + query + `",` + stored + `}`:                    cannotBeTold,
		`{"query":"` + query + `","query":"mutation { a }"}`:          cannotBeTold,
		`{"query":"` + query + `","Query":"mutation { a }"}`:          cannotBeTold,
		graphQLBody(`query Q ` + query + ` # a comment\r` + mutation): cannotBeTold,
	} {
		b.wantOutcome(token, "POST /graphql", body, outcome)
	}
	b.wantOutcome(token, "GET /graphql?query="+url.QueryEscape(query), "", passes)
	b.wantOutcome(token, "GET /graphql?query="+url.QueryEscape(mutation), "", "mutation")
	b.wantOutcome(token, "GET /graphql?documentId=abc", "", cannotBeTold)
	b.wantOutcome(token, "GET /graphql?query="+url.QueryEscape(query), graphQLBody(mutation), cannotBeTold)
	b.wantOutcome(token, "POST /graphql?query="+url.QueryEscape(mutation), graphQLBody(query), cannotBeTold)
	// The released capability still admits both.
	for _, text := range []string{query, mutation} {
		b.wantOutcome(b.token("github/graphql"), "POST /graphql", graphQLBody(text), passes)
	}
}

func TestAGitHubAppAsksForATokenOfOnlyTheGrantsRepositories(t *testing.T) {
	b := start(t)
	b.operate("POST", "/aivault/credentials", object{"id": "github", "auth": object{"type": "github-app"}, "secret": gitHubApp()}).wantStatus(201)
	// The fake's token says which repositories it is for.
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			parts := []string{"ghs_installation"}
			for _, name := range gjson.GetBytes(must(io.ReadAll(r.Body)), "repositories").Array() {
				parts = append(parts, name.Str)
			}
			fakeJSON(w, 201, `{"token":"`+strings.Join(parts, "_")+`","expires_at":"2999-01-01T00:00:00Z"}`)
		}
	})
	for _, c := range []struct{ repos, token string }{
		{"acme/app", "ghs_installation_app"},
		{"acme/*", "ghs_installation"},
		{"acme/web Acme/App.git", "ghs_installation_app_web"},
		{"acme/app", "ghs_installation_app"},
	} {
		token, _ := b.mint(object{"capabilities": []string{"github"}, "only": object{"repo": strings.Fields(c.repos)}})
		b.do("GET", "/v/github/repos/acme/app", token, nil).wantStatus(200)
		equal(t, "the API's token for "+c.repos, b.up.last(t).Header.Get("Authorization"), "Bearer "+c.token)
		b.do("GET", "/v/github/acme/app.git/info/refs?service=git-upload-pack", token, nil).wantStatus(200)
		_, password, _ := b.up.last(t).BasicAuth()
		equal(t, "git's token for "+c.repos, password, c.token)
	}
}
