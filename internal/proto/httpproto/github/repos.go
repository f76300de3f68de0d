package github

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto/graphql"
)

// GitHub's graph leads from any repository to every other, through owners, authors, forks and cross-references. So a request is
// walked from its roots, and each field that selects further is either known to stay inside the root's repository, or known to
// lead outside. Outside, only the few fields that say who or what something is may be read.

func words(text string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(text) {
		set[word] = true
	}
	return set
}

// staysInside lists the fields that, on every type inside a repository that has them, lead to more of that same repository.
var staysInside = words(`
	nodes edges node pageInfo
	issue issues issueOrPullRequest issueTemplates pinnedIssues subIssuesSummary label labels milestone milestones
	pullRequest pullRequests pullRequestTemplates files reviews latestReviews latestOpinionatedReviews reviewRequests reviewThreads
	pullRequestReview replyTo autoMergeRequest mergeQueue mergeQueueEntry configuration
	comments reactionGroups reactions discussion discussions discussionCategories category answer replies
	ref refs defaultBranchRef baseRef target object branchProtectionRule refUpdateRule requiredStatusChecks
	commit commits mergeCommit potentialMergeCommit history parents tree entries file blame ranges signature
	status statusCheckRollup contexts checkRunCountsByState statusContextCountsByState checkSuite checkSuites checkRuns annotations steps workflowRun workflow
	release releases latestRelease releaseAssets tag tagCommit
	languages primaryLanguage licenseInfo codeOfConduct contactLinks fundingLinks
	commentEdge comment reviewEdge thread subject reaction labelable assignable lockedRecord unlockedRecord minimizedComment issueComment pullRequestReviewComment linkedBranch`)

// leadsOutside lists the fields that lead to people, projects and other repositories, and that clients need for their names.
// A type of issue is among them because it belongs to an organization, and lists the issues of any of its repositories.
var leadsOutside = words(`
	author authors committer editor actor creator tagger user users owner mergedBy enabledBy resolvedBy requestedReviewer reviewer
	assignees assignedActors assignableUsers suggestedActors suggestedReviewers mentionableUsers participants stargazers watchers
	repository baseRepository headRepository headRepositoryOwner headRef parent templateRepository forks repositoryTopics
	issueType issueTypes subIssues blockedBy blocking
	closingIssuesReferences closedByPullRequestsReferences projects projectsV2 projectCards projectItems app`)

// outside lists the fields that may be read outside the repository: first the values, and then the fields that select further.
var (
	outsideValues = words(`
		__typename id databaseId login name slug email date avatarUrl url sshUrl resourcePath number title state color optionId
		nameWithOwner description isPrivate isFork viewerPermission hasIssuesEnabled hasWikiEnabled mergeCommitAllowed rebaseMergeAllowed squashMergeAllowed
		totalCount cursor hasNextPage hasPreviousPage startCursor endCursor`)
	outsideLinks = words(`nodes edges node pageInfo owner user organization repository defaultBranchRef project column topic fieldValueByName teams`)
)

// walk visits one operation. Each fragment is visited at most once inside a repository and once outside.
type walk struct {
	*graphql.Operation
	spreadInside, spreadOutside map[string]bool
}

// Repos returns the repositories that the operations would read or change.
func Repos(operations []*graphql.Operation) ([]Target, error) {
	roots, err := graphql.Roots(operations)
	if err != nil {
		return nil, err
	}
	var repos []Target
	var w walk
	for _, root := range roots {
		if w.Operation != root.Operation {
			w = walk{root.Operation, map[string]bool{}, map[string]bool{}}
		}
		more, err := w.root(root.Field, root.Arguments)
		if err != nil {
			return nil, err
		}
		repos = append(repos, more...)
	}
	return repos, nil
}

// root returns the repositories that one top-level field reaches.
func (w walk) root(field *ast.Field, given input) (repos []Target, err error) {
	switch {
	case field.Name == "__typename":
		return nil, nil
	case w.Type == "mutation":
		repos, err = reposOfMutation(field.Name, given)
	case w.Type != "query":
		err = errors.New("it is a subscription")
	case slices.Contains([]string{"__schema", "__type", "rateLimit", "meta", "license", "licenses"}, field.Name):
		return nil, nil
	case slices.Contains([]string{"viewer", "user", "organization", "repositoryOwner"}, field.Name):
		return nil, w.outside(field)
	case field.Name == "repository":
		repos = []Target{{Name: given.text("owner") + "/" + given.text("name")}}
	case field.Name == "node" || field.Name == "nodes":
		for _, id := range slices.Concat(asList(given["id"]), asList(given["ids"])) {
			if id != nil {
				repos = append(repos, input{"id": id}.node("id", repoOfNode))
			}
		}
	case field.Name == "search" && slices.Contains([]string{"ISSUE", "ISSUE_ADVANCED", "DISCUSSION"}, given.text("type")):
		var names []string
		names, err = SearchedRepos(given.text("query"))
		for _, name := range names {
			repos = append(repos, Target{Name: name})
		}
	default:
		err = fmt.Errorf("its field %.60s does not begin at a repository", field.Name)
	}
	if err != nil {
		return nil, err
	}
	return repos, w.inside(field)
}

func errWanders(parent, field *ast.Field) error {
	return fmt.Errorf("its field %.60s, under %.60s, could lead to other repositories", field.Name, parent.Name)
}

// inside checks what is selected of something that is in the repository.
func (w walk) inside(parent *ast.Field) error {
	selected, err := w.Fields(parent.SelectionSet, w.spreadInside)
	if err != nil {
		return err
	}
	for _, field := range selected {
		switch {
		case field.Name == "tempCloneToken":
			err = errors.New("it asks for tempCloneToken, with which git would need no broker")
		case len(field.SelectionSet) == 0:
		case staysInside[field.Name]:
			err = w.inside(field)
		case leadsOutside[field.Name]:
			err = w.outside(field)
		default:
			err = errWanders(parent, field)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// outside checks what is selected of something that may not be in the repository.
func (w walk) outside(parent *ast.Field) error {
	selected, err := w.Fields(parent.SelectionSet, w.spreadOutside)
	if err != nil {
		return err
	}
	for _, field := range selected {
		if len(field.SelectionSet) == 0 && outsideValues[field.Name] {
			continue
		}
		// With an argument, a field such as repository(name: …) would pick any of an owner's repositories.
		picks := len(field.Arguments) > 0 && field.Name != "fieldValueByName" && field.Name != "teams"
		if !outsideLinks[field.Name] || picks {
			return errWanders(parent, field)
		}
		if err := w.outside(field); err != nil {
			return err
		}
	}
	return nil
}
