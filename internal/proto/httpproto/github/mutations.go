package github

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto/graphql"
)

// input is the one argument of a mutation, or an object inside it.
type input map[string]any

// text returns a field that is a text. Anything else gives the empty text, which no grant allows as a name and GitHub does not know as an id.
func (in input) text(field string) string {
	value, _ := in[field].(string)
	return value
}

// objects returns a field that is a list of objects. GraphQL also takes one object in a list's place.
func (in input) objects(field string) []input {
	var all []input
	for _, item := range asList(in[field]) {
		object, _ := item.(map[string]any)
		all = append(all, object)
	}
	return all
}

func asList(value any) []any {
	if list, ok := value.([]any); ok {
		return list
	}
	return []any{value}
}

func (in input) node(field string, read func(gjson.Result) (string, bool)) Target {
	return Target{Node: in.text(field), Read: read}
}

// branch takes a branch's name, with or without refs/heads/ before it.
func branch(name string) Target {
	return Target{Name: branchPrefix + strings.TrimPrefix(name, branchPrefix)}
}

// leavesRefsAlone lists the mutations that change something inside one repository, and no ref.
var leavesRefsAlone = strings.Fields(`
	createIssue updateIssue updateIssueIssueType closeIssue reopenIssue deleteIssue pinIssue unpinIssue lockLockable unlockLockable
	addComment updateIssueComment deleteIssueComment minimizeComment unminimizeComment addReaction removeReaction
	addLabelsToLabelable removeLabelsFromLabelable clearLabelsFromLabelable createLabel updateLabel deleteLabel
	addAssigneesToAssignable removeAssigneesFromAssignable replaceActorsForAssignable
	createPullRequest closePullRequest reopenPullRequest markPullRequestReadyForReview convertPullRequestToDraft
	disablePullRequestAutoMerge dequeuePullRequest requestReviews requestReviewsByLogin rerequestReviews markFileAsViewed unmarkFileAsViewed
	addPullRequestReview submitPullRequestReview updatePullRequestReview deletePullRequestReview dismissPullRequestReview
	addPullRequestReviewComment updatePullRequestReviewComment deletePullRequestReviewComment
	addPullRequestReviewThread addPullRequestReviewThreadReply resolveReviewThread unresolveReviewThread
	createDiscussion updateDiscussion closeDiscussion reopenDiscussion`)

// merged returns the refs that merging a pull request changes: its base, and its head, which GitHub may then delete.
func merged(in input) []Target {
	return []Target{in.node("pullRequestId", baseOfPull), in.node("pullRequestId", headOfPull)}
}

// changesRefs has the mutations that change refs inside one repository, each with a function that returns those refs.
var changesRefs = map[string]func(input) []Target{
	"createRef":                  func(in input) []Target { return []Target{{Name: in.text("name")}} },
	"updateRef":                  func(in input) []Target { return []Target{in.node("refId", nameOfRef)} },
	"deleteRef":                  func(in input) []Target { return []Target{in.node("refId", nameOfRef)} },
	"mergeBranch":                func(in input) []Target { return []Target{branch(in.text("base"))} },
	"createLinkedBranch":         func(in input) []Target { return []Target{branch(in.text("name"))} },
	"updatePullRequestBranch":    func(in input) []Target { return []Target{in.node("pullRequestId", headOfPull)} },
	"mergePullRequest":           merged,
	"enablePullRequestAutoMerge": merged,
	"enqueuePullRequest":         merged,
	"updateRefs": func(in input) (refs []Target) {
		for _, update := range in.objects("refUpdates") {
			refs = append(refs, Target{Name: update.text("name")})
		}
		return refs
	},
	"createCommitOnBranch": func(in input) (refs []Target) {
		for _, on := range in.objects("branch") {
			if on["id"] != nil {
				refs = append(refs, on.node("id", nameOfRef))
			}
			if on["id"] == nil || on["branchName"] != nil {
				refs = append(refs, branch(on.text("branchName")))
			}
		}
		return refs
	},
	// A new base counts as changed. Otherwise a merge that was allowed into one branch could be redirected to another just before it happens.
	"updatePullRequest": func(in input) []Target {
		if in["baseRefName"] == nil {
			return nil
		}
		return []Target{branch(in.text("baseRefName"))}
	},
}

// Refs returns the refs that the operations would create, move or delete.
func Refs(operations []*graphql.Operation) ([]Target, error) {
	roots, err := graphql.Roots(operations)
	if err != nil {
		return nil, err
	}
	var refs []Target
	for _, root := range roots {
		name := root.Field.Name
		if root.Operation.Type != "mutation" || name == "__typename" || slices.Contains(leavesRefsAlone, name) {
			continue
		}
		changed := changesRefs[name]
		if changed == nil {
			return nil, fmt.Errorf("the mutation %.60s is not known to leave branches and their protection alone", name)
		}
		in, _ := root.Arguments["input"].(map[string]any)
		refs = append(refs, changed(in)...)
	}
	return refs, nil
}

// reposOfMutation returns the repository of everything that a mutation's input refers to.
func reposOfMutation(name string, arguments map[string]any) ([]Target, error) {
	if changesRefs[name] == nil && !slices.Contains(leavesRefsAlone, name) {
		return nil, fmt.Errorf("the mutation %.60s is not known to stay inside one repository", name)
	}
	in, _ := arguments["input"].(map[string]any)
	repos := appendReferences(nil, in)
	if len(repos) == 0 {
		return nil, fmt.Errorf("the mutation %s names no target", name)
	}
	if name == "updatePullRequestBranch" {
		// The branch that it updates may be in a fork.
		repos = append(repos, input(in).node("pullRequestId", headRepoOfPull))
	}
	return repos, nil
}

// sharedFields are the fields of inputs that take the ids of people, teams and types of issue, which belong to no repository.
var sharedFields = []string{"assigneeIds", "actorId", "actorIds", "userIds", "teamIds", "botIds", "issueTypeId"}

// appendReferences adds the ids and the names of repositories in an input, at any depth. GitHub ends the name of every field that takes an id in Id or Ids.
func appendReferences(repos []Target, in input) []Target {
	for _, field := range slices.Sorted(maps.Keys(in)) {
		takesID := field == "id" || field == "inReplyTo" || field != "clientMutationId" && (strings.HasSuffix(field, "Id") || strings.HasSuffix(field, "Ids"))
		for _, value := range asList(in[field]) {
			object, isObject := value.(map[string]any)
			given, _ := value.(string)
			switch {
			case value == nil:
			case isObject:
				repos = appendReferences(repos, object)
			case field == "repositoryNameWithOwner":
				repos = append(repos, Target{Name: given})
			case slices.Contains(sharedFields, field):
				repos = append(repos, Target{Node: given, Read: repoOfSharedNode})
			case takesID:
				repos = append(repos, Target{Node: given, Read: repoOfNode})
			}
		}
	}
	return repos
}
