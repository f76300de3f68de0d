package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"github.com/tidwall/gjson"
)

// mintLearned mints the grant that was learned from another, and returns its token with the request that made it.
func (b *broker) mintLearned(grantID string) (token string, request gjson.Result) {
	b.t.Helper()
	learned := b.cli("learn", grantID, "--json")
	return b.operate("POST", "/aivault/tokens/proxy", json.RawMessage(learned)).wantStatus(201).get("token").Str, gjson.Parse(learned)
}

func flat(value gjson.Result) string { return value.Get("@ugly").Raw }

func TestLearnedGrantAdmitsTheSameJobAndNoMore(t *testing.T) {
	for name, learning := range map[string]bool{"from any grant": false, "from one made for learning": true} {
		t.Run(name, func(t *testing.T) {
			b := start(t).sellModels(paidModel{input: 1000, output: 1000})
			b.operate("PUT", "/api/prices", object{"provider": "openai", "model": "priced", "input": 2, "output": 10, "maxOutputTokens": 8000}).wantStatus(200)
			b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
			chat := func(token, model string) answer {
				return b.do("POST", "/v/openai/v1/chat/completions", token, object{"model": model, "max_completion_tokens": 8000}, "Content-Type", asJSON)
			}
			createBranch := func(token, repo, branch string) answer {
				return b.do("POST", "/v/github/repos/"+repo+"/git/refs", token, object{"ref": "refs/heads/" + branch}, "Content-Type", asJSON)
			}
			job := func(token string) {
				b.up.handle(paidModel{input: 1000, output: 1000}.serve)
				chat(token, "priced").wantStatus(200)
				chat(token, "priced").wantStatus(200)
				b.up.handle(fakeStatusOnRequest)
				b.do("GET", "/v/github/repos/Acme/App/issues", token, nil).wantStatus(200)
				b.do("POST", "/v/github/graphql", token, object{"query": "{ viewer { login } }"}, "Content-Type", asJSON).wantStatus(200)
				createBranch(token, "acme/app", "agent/x").wantStatus(200)
			}
			wide, grantID := b.mint(object{"capabilities": []string{"openai", "anthropic", "github"}, "learn": learning, "denyIf": []string{`method == "DELETE"`}})
			job(wide)
			b.do("DELETE", "/v/github/repos/acme/other", wide, nil).wantError(403, "policy_violation")
			b.cli("grant", "revoke", grantID)

			narrow, request := b.mintLearned(grantID)
			equal(t, "capabilities", flat(request.Get("capabilities")), `["github/contents-write","github/graphql-read","github/issues-read","openai/chat"]`)
			equal(t, "resources", flat(request.Get("only")), `{"repo":["acme/app"]}`)
			equal(t, "branches", flat(request.Get("push")), `["agent/x"]`)
			equal(t, "models", flat(request.Get("limits.models")), `["priced"]`)
			equal(t, "rules", request.Get("denyIf.#").Int(), 1)
			// The job costs 2.4 cents, and each of its calls reserves about 8.
			if cents := request.Get("limits.maxBudgetCents").Float(); cents < 10 || cents > 14 {
				t.Errorf("the budget is %v cents", cents)
			}
			job(narrow)
			chat(narrow, "flat").wantError(403, "policy_violation")
			createBranch(narrow, "acme/app", "main").wantError(403, "policy_violation")
			createBranch(narrow, "acme/other", "agent/x").wantError(403, "policy_violation")

			var file map[string]any
			if err := toml.Unmarshal([]byte(b.cli("learn", grantID)), &file); err != nil {
				t.Fatal(err)
			}
			equal(t, "the file's repo and push", string(must(json.Marshal([]any{file["repo"], file["push"], file["model"]}))), `[["acme/app"],["agent/x"],["priced"]]`)
		})
	}
}

func TestACallerCannotTeachAWildcard(t *testing.T) {
	b := start(t)
	b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	for _, ref := range []string{"refs/heads/*", "refs/heads/x,main", "refs/heads/x\nrepo = ['*']"} {
		token, grantID := b.mint(object{"capabilities": []string{"github"}})
		b.do("POST", "/v/github/repos/acme/app/git/refs", token, object{"ref": ref}, "Content-Type", asJSON).wantStatus(200)
		printed := b.cli("learn", grantID)
		contains(t, printed, "# No new limit by branch")
		lacks(t, printed, "push", "*", "main")
	}
}

func TestLearningKeepsWhatItCannotNarrow(t *testing.T) {
	b := start(t)
	b.store("github-work", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	token, grantID := b.mint(object{"capabilities": []string{"github"}, "ask": []string{"github/issues-write"}, "only": object{"repo": []string{"acme/*"}}})
	contains(t, b.try("", "learn", grantID).stderr, "nothing to learn from")
	b.do("GET", "/v/github-work/user", token, nil).wantStatus(200)
	_, request := b.mintLearned(grantID)
	equal(t, "resources", flat(request.Get("only")), `{"repo":["acme/*"]}`)
	equal(t, "branches", flat(request.Get("push")), `[]`)
	equal(t, "credential", request.Get("credential").Str, "github-work")

	call := b.hold(b.request("POST", "/v/github-work/repos/acme/app/issues", token, "{}", "Content-Type", asJSON))
	b.cli("grant", "approve", call.id, "--once")
	call.answer().wantStatus(200)
	_, request = b.mintLearned(grantID)
	equal(t, "what still awaits approval", flat(request.Get("ask")), `["github/issues-write"]`)

	b.do("GET", "/api/grants/"+grantID+"/learn", consolePerson(b, "ann@example.com", "BUILDER"), nil).wantError(404, "not_found")
}

func TestRunLearnPrintsACommandThatWorks(t *testing.T) {
	b := startWithOpenAI(t)
	const job = `curl -sf -o /dev/null "$OPENAI_BASE_URL/models" -H "Authorization: Bearer $OPENAI_API_KEY" && echo done`
	o := b.try("", "run", "--learn", "--no-sandbox", "-c", "openai", "--deny-if", `path == "it's"`, "--", "sh", "-c", job)
	equal(t, "the program's output", o.stdout, "done\n")
	contains(t, o.stderr, "capability = ['openai/models']")

	_, command, _ := strings.Cut(o.stderr, "# As a command: keyvalet ")
	again := b.command()
	again.Path, again.Args = "/bin/sh", []string{"sh", "-c", `"$0" ` + strings.Replace(command, "-- COMMAND", `--no-sandbox -- sh -c "$1"`, 1), binary, job}
	equal(t, "the output under the learned grant", string(must(again.Output())), "done\n")
}
