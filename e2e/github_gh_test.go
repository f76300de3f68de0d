package e2e

import "testing"

func startGH(t *testing.T) (*broker, *fakeGitHubAPI) {
	b := start(t).needs("gh").needs("git")
	b.env = append(b.env, "GH_NO_UPDATE_NOTIFIER=1", "GH_TELEMETRY=false", "GH_REPO=acme/app")
	return b, startGitHubAPI(b)
}

func TestGHWorksOnPullRequestsAndIssuesOfTheGrantsRepository(t *testing.T) {
	b, api := startGH(t)
	// The working folder looks like a clone whose branch agent/x has been pushed.
	b.wantDone(`git init -q -b agent/x .; git remote add origin https://github.com/acme/app.git
		git -c user.name=Ada -c user.email=ada@example.com commit -q --allow-empty -m One
		git update-ref refs/remotes/origin/agent/x HEAD; git branch -q -u origin/agent/x`)
	for _, c := range []struct{ command, printed, change string }{
		{"pr create --title Fix --body Text", "acme/app/pull/1", "createPullRequest"},
		{"pr create --head agent/x --draft --title Fix --body Text --label bug --assignee octo --reviewer octo", "acme/app/pull/1", "requestReviews"},
		{"pr view 1", "PullRequest 1 of app", ""},
		{"pr view 1 --comments", "", ""},
		{"pr view 1 --json title,files,commits,reviews,latestReviews,statusCheckRollup,mergeCommit,mergedBy", "PullRequest 1 of app", ""},
		{"pr list", "PullRequest 1 of app", ""},
		{"pr list --author octo", "PullRequest 1 of app", ""},
		{"pr list --label bug --search 'a crash'", "PullRequest 1 of app", ""},
		{"pr status", "acme/app", ""},
		{"pr comment 1 --body Text", "issuecomment", "addComment"},
		{"pr review 1 --comment --body Text", "", "addPullRequestReview"},
		{"pr close 1", "", "closePullRequest"},
		{"issue create --title Fault --body Text", "acme/app/issues/3", "createIssue"},
		{"issue create --title Fault --body Text --label bug --assignee @me", "acme/app/issues/3", "createIssue"},
		{"issue view 3", "Issue 3 of app", ""},
		{"issue view 3 --comments", "", ""},
		{"issue list", "Issue 3 of app", ""},
		{"issue list --author octo --label bug", "Issue 3 of app", ""},
		{"issue comment 3 --body Text", "issuecomment", "addComment"},
		{"issue edit 3 --add-label bug --title Other", "acme/app/issues/3", "updateIssue"},
		{"issue close 3", "", "closeIssue"},
		{"repo view acme/app --json name,owner,parent,defaultBranchRef", `"main"`, ""},
		{"pr merge 2 --merge", "", "mergePullRequest"},
	} {
		o := b.asAgent("gh " + c.command)
		if o.status != 0 {
			t.Errorf("gh %s: %s", c.command, o.stderr)
		}
		contains(t, o.stdout, c.printed)
		lacks(t, o.stdout, "secret")
		contains(t, api.takeChanges(), c.change)
	}
}

func TestGHCannotMergeOrLeaveTheGrantsRepository(t *testing.T) {
	b, api := startGH(t)
	for command, reason := range map[string]string{
		"pr merge 1 --merge":                       changesMain,
		"pr merge 1 --squash --admin":              changesMain,
		"pr merge 5 --rebase --auto":               changesMain,
		"pr merge 4 --merge":                       "this call would change refs/heads/release",
		"repo edit acme/app --default-branch next": cannotBeTold,
		"pr view 1 -R acme/secret":                 reachesSecret,
		"pr list -R acme/secret --author octo":     reachesSecret,
		"issue list --search repo:acme/secret":     reachesSecret,
		"issue create -R acme/secret -t A -b B":    reachesSecret,
		"issue comment 3 -R acme/secret -b B":      reachesSecret,
		"issue transfer 3 acme/secret":             reachesSecret,
		"search issues password":                   cannotBeTold,
		"repo list acme":                           cannotBeTold,
	} {
		o := b.asAgent("gh " + command)
		equal(t, command+" failed", o.status != 0, true)
		contains(t, command+": "+o.stderr, reason)
		equal(t, "changes by "+command, api.takeChanges(), "")
	}
}
