package github

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto/graphql"
)

const inApp = `repository(owner: "acme", name: "app")`

func reposOf(query string) ([]Target, error) {
	operations, err := graphql.Parse(query, nil)
	if err != nil {
		return nil, err
	}
	return Repos(operations)
}

// A current gh asks for these, and the gh that the end-to-end tests find may be older.
func TestTheSelectionsOfACurrentGHStayInTheRepository(t *testing.T) {
	const related = `{ id number title url state repository { nameWithOwner } }`
	for _, selection := range []string{
		`parent { id name owner { login } sshUrl viewerPermission defaultBranchRef { name } mergeCommitAllowed }`,
		`issue(number: 1) { issueType { id name description color } subIssuesSummary { total } parent ` + related + ` }`,
		`issue(number: 1) { subIssues(first: 9) { nodes ` + related + ` } blockedBy(first: 9) { totalCount } blocking(first: 9) { totalCount } }`,
	} {
		if repos, err := reposOf(`{ ` + inApp + ` { ` + selection + ` } }`); len(repos) != 1 || repos[0].Name != "acme/app" {
			t.Errorf("%s: got %v and %v", selection, repos, err)
		}
	}
}

func TestNoFieldIsListedAsBothInsideAndOutside(t *testing.T) {
	for name := range leadsOutside {
		if staysInside[name] {
			t.Errorf("%s is in both lists", name)
		}
	}
}

// Expanded in full, these fragments would have 2^500 fields. Allocated bytes stand for work, since they do not depend on the machine's load.
func TestNestedFragmentsAreWalkedOnce(t *testing.T) {
	var query strings.Builder
	query.WriteString(`{ ` + inApp + ` { ...F0 parent { ...F0 } } }`)
	for i := range 500 {
		fmt.Fprintf(&query, " fragment F%d on T { nodes { ...F%d } edges { ...F%[2]d } }", i, i+1)
	}
	for last, staysIn := range map[string]bool{"id ...F0": true, "body": false} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := reposOf(query.String() + " fragment F500 on T { " + last + " }")
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; (err == nil) != staysIn || used > 8<<20 {
			t.Errorf("%s: took %d KiB, with the error %v", last, used>>10, err)
		}
	}
}
