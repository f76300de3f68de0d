package sshproto

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

const (
	verbFetch = "FETCH"
	// A push is two actions: the host lists its refs, and then the client names those that it wants changed.
	verbListForPush = "LIST-REFS"
	verbPush        = "PUSH"
)

// The host gives a command line to a shell, so these patterns admit no character with which a shell would run something else.
var (
	// git-upload-archive is left out, because the options that it reads from its input can name other files on the host.
	gitPattern = lazy.Regexp(`^git[- ](upload-pack|receive-pack) (?:'((?:[\pL\pN_./~@+ -]|%20)+)'|([\w./~@+-]+))$`)
	// Before OpenSSH 9, and with -O, scp runs a copy of itself on the host: with -t to send to it, and with -f to fetch from it.
	scpPattern = lazy.Regexp(`^scp((?: -[dprv]+)* -[dprv]*([tf]))(?: --)? ([\w./~*][\w./~@+,*?-]*)$`)
)

// commandAction returns the action that runs a command line. A line of git or scp is written anew from its parts.
func commandAction(line string) *action {
	if git := gitAction(line); git != nil {
		return git
	}
	if parts := scpPattern().FindStringSubmatch(line); parts != nil {
		// After --, a file that a wildcard finds cannot be taken for an option.
		return &action{verb: "SCP", command: "scp" + parts[1] + " -- " + parts[3], capabilities: []string{capabilitySFTP, capabilityExec}, writes: parts[2] == "t"}
	}
	return &action{verb: "EXEC", command: line, capabilities: []string{capabilityExec}, writes: true}
}

// gitAction returns nil unless the line is certainly a fetch from, or a push to, one repository.
func gitAction(line string) *action {
	parts := gitPattern().FindStringSubmatch(line)
	if parts == nil {
		return nil
	}
	service, path := parts[1], parts[2]+parts[3]
	repo := repoName(path)
	if repo == "" {
		return nil
	}
	verb := verbFetch
	if service == "receive-pack" {
		verb = verbListForPush
	}
	return &action{verb: verb, command: "git-" + service + " '" + path + "'", capabilities: []string{capabilityGit, capabilityExec}, repo: repo}
}

// repoName returns the name under which limits and rules know a path, or "" for one that could be an option or lead somewhere else.
func repoName(path string) string {
	// git finds a repository with or without these endings.
	path = strings.TrimSuffix(strings.TrimSuffix(path, "/"), "/.git")
	name := catalog.Server(catalog.SSH).Resources["repo"].Normalize(path)
	misleading := func(part string) bool {
		return strings.Trim(part, ". ") == "" || strings.HasPrefix(part, "-") || strings.Contains(part, " -") || part != strings.TrimSpace(part)
	}
	if slices.ContainsFunc(strings.Split(name, "/"), misleading) {
		return ""
	}
	return name
}

var variablePattern = lazy.Regexp(`^(?:(?:LANG|LC_[A-Z_]{1,32})=[\w.@-]{0,64}|GIT_PROTOCOL=[\w.:=-]{0,128})$`)

// mayPassVariable reports whether a client may set a variable on the host. Others could change what a command does, as a locale with a path could.
func mayPassVariable(name, value string) bool {
	return !strings.Contains(name, "=") && variablePattern().MatchString(name+"="+value)
}
