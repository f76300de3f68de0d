// Package github tells which repositories and refs a search or a GraphQL request to GitHub would reach.
//
// Everything here is a list of what is understood: a field or a mutation that is not listed cannot be told, and is refused
// under a grant that limits repositories or branches. Its errors are phrases that finish a sentence.
package github

import (
	"slices"

	"github.com/tidwall/gjson"
)

// Target is a repository or a ref. A request either gives its Name, or gives the id of a Node from which the name must be read.
type Target struct {
	Name string
	Node string
	// Read takes the answer to NodeQuery. Its name is empty for a node that stands for nothing of the kind, and ok is false if it cannot be told.
	Read func(node gjson.Result) (name string, ok bool)
}

// NodeQuery asks GitHub what a node's id stands for. The form of an id is GitHub's own business, so the broker does not decode it.
const NodeQuery = `query($id: ID!) { node(id: $id) { __typename
  ... on Repository { nameWithOwner }
  ... on RepositoryNode { repository { nameWithOwner } }
  ... on Label { repository { nameWithOwner } }
  ... on Milestone { repository { nameWithOwner } }
  ... on Commit { repository { nameWithOwner } }
  ... on Release { repository { nameWithOwner } }
  ... on PullRequestReviewThread { repository { nameWithOwner } }
  ... on Ref { prefix name repository { nameWithOwner } }
  ... on PullRequest { baseRefName headRefName headRepository { nameWithOwner } }
} }`

const branchPrefix = "refs/heads/"

func text(node gjson.Result, path string) (string, bool) {
	value := node.Get(path).Str
	return value, value != ""
}

func repoOfNode(node gjson.Result) (string, bool) {
	if node.Get("__typename").Str == "Repository" {
		return text(node, "nameWithOwner")
	}
	return text(node, "repository.nameWithOwner")
}

// repoOfSharedNode also takes the id of something that belongs to no repository, such as a person who is asked for a review.
func repoOfSharedNode(node gjson.Result) (string, bool) {
	if slices.Contains([]string{"User", "Bot", "Team", "Mannequin", "IssueType"}, node.Get("__typename").Str) {
		return "", true
	}
	return repoOfNode(node)
}

func headRepoOfPull(node gjson.Result) (string, bool) {
	return text(node, "headRepository.nameWithOwner")
}

func nameOfRef(node gjson.Result) (string, bool) {
	prefix, ok := text(node, "prefix")
	return prefix + node.Get("name").Str, ok
}

func baseOfPull(node gjson.Result) (string, bool) {
	name, ok := text(node, "baseRefName")
	return branchPrefix + name, ok
}

func headOfPull(node gjson.Result) (string, bool) {
	name, ok := text(node, "headRefName")
	return branchPrefix + name, ok
}
