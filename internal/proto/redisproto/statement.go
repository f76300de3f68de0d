package redisproto

import (
	"slices"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// maxMaskedWords bounds the words of a command that its line in the audit log shows.
const maxMaskedWords = 64

// statementOf describes a command to the gate. It has a Problem if the capability does not have it, or if it leads to another database.
func statementOf(words []string, mayWrite bool, database string) *connection.Statement {
	name, c, listed := find(words)
	var places []int
	if listed {
		places = c.keys(words)
	}
	verb, _, _ := strings.Cut(name, " ")
	s := &connection.Statement{Verb: verb, Masked: mask(name, words, places), Writes: !listed || c.access == writes}
	s.Shown = func() string { return show(words) }
	s.Variables = func(variable string) (any, error) {
		switch variable {
		case "redis.command":
			return verb, nil
		case "redis.keys":
			keys := make([]string, len(places))
			for i, place := range places {
				keys[i] = words[place]
			}
			return keys, nil
		}
		return nil, nil
	}
	switch {
	case leavesDatabase(name, words, database):
		s.Problem = fault.Policy("%s would reach another database than the credential's, which is %s", name, database).Try("store a credential for that database")
	case !listed:
		s.Problem = fault.Policy("no grant has this use of %s: it manages the server or its accounts, or is not known", name).Try("the owner runs it with the real account")
	case c.access == writes && !mayWrite:
		s.Problem = fault.Policy("redis/read does not have %s, which can write", name).Try("it needs redis/write: add `-c redis/write`")
	}
	return s
}

func leavesDatabase(name string, words []string, database string) bool {
	switch name {
	case "SELECT":
		return len(words) > 1 && words[1] != database
	case "COPY":
		return len(words) > 3 && slices.ContainsFunc(words[3:], func(word string) bool { return asOption(word) == "DB" })
	}
	return name == "MOVE" || name == "SWAPDB" || name == "FLUSHALL"
}

// mask returns a command's name and keys, with a question mark for each other word.
func mask(name string, words []string, keys []int) string {
	masked := []string{name}
	for i := 1 + strings.Count(name, " "); i < min(len(words), maxMaskedWords); i++ {
		if slices.Contains(keys, i) {
			masked = append(masked, quoted(fault.Clip(words[i], 200)))
		} else {
			masked = append(masked, "?")
		}
	}
	if len(words) > maxMaskedWords {
		masked = append(masked, "…")
	}
	return strings.Join(masked, " ")
}

// quoted puts a word in quotes if its ends would not be plain otherwise.
func quoted(word string) string {
	if inQuotes := strconv.Quote(word); word == "" || strings.Contains(word, " ") || len(inQuotes) > len(word)+2 {
		return inQuotes
	}
	return word
}

// show returns a command for the person who is asked to approve it. A long value is cut, so that the words behind it are seen.
func show(words []string) string {
	var shown []string
	for _, word := range words[:min(len(words), 1000)] {
		shown = append(shown, quoted(fault.Clip(word, 2000)))
	}
	if len(words) > len(shown) {
		shown = append(shown, "…")
	}
	return strings.Join(shown, " ")
}
