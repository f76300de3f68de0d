package github

import (
	"errors"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// scopeQualifier matches a qualifier that says where to search, wherever it stands in the text, and its value.
var scopeQualifier = lazy.Regexp(`(?i)(repo|org|user|owner)\s*:\s*"?([^\s")]*)`)

// wholeQualifier matches a word that is nothing but a repo: qualifier with a repository's name.
var wholeQualifier = lazy.Regexp(`^repo:([\w.-]+/[\w.-]+|"[\w.-]+/[\w.-]+")$`)

var errUnconfined = errors.New("it is a search that repo:OWNER/NAME does not confine; it may have no org: or user:, and no OR or NOT outside brackets")

// SearchedRepos returns the repositories to which the text of a search is confined.
func SearchedRepos(text string) ([]string, error) {
	if !confined(text) {
		return nil, errUnconfined
	}
	var repos []string
	// Several qualifiers widen a search, so each one counts, even where GitHub may read it as plain text.
	for _, match := range scopeQualifier().FindAllStringSubmatch(text, -1) {
		if !strings.EqualFold(match[1], "repo") {
			return nil, errUnconfined
		}
		repos = append(repos, match[2])
	}
	return repos, nil
}

// confined reports whether a search certainly has a repo: qualifier that applies to all of it.
func confined(text string) bool {
	// An escape or a regular expression could make plain text of what looks like a qualifier here.
	if strings.Contains(text, `\`) || strings.Count(text, `"`)%2 != 0 {
		return false
	}
	hasRepo, quoted, depth := false, false, 0
	// negated is set after a word that GitHub might take to negate the next one.
	negated := false
	for word := range strings.SplitSeq(text, " ") {
		if !quoted && depth == 0 && !negated && wholeQualifier().MatchString(word) {
			hasRepo = true
		}
		var bare strings.Builder
		for _, c := range word {
			switch {
			case c == '"':
				quoted = !quoted
			case !quoted && c == '(':
				depth++
			case !quoted && c == ')':
				depth--
			case !quoted && depth == 0:
				bare.WriteRune(c)
				continue
			}
			bare.WriteByte(' ')
			if depth < 0 {
				return false
			}
		}
		for part := range strings.FieldsSeq(bare.String()) {
			negated = part == "-" || strings.EqualFold(part, "not")
			if strings.EqualFold(part, "OR") || part == "NOT" || strings.HasPrefix(part, "/") || strings.Contains(part, ":/") {
				return false
			}
		}
	}
	return hasRepo && depth == 0
}
