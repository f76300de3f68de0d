package sshproto

import (
	"regexp"
	"sync"
)

// secretPatterns find the places in a command line where secrets usually stand. The first group of each is the text before the secret.
var secretPatterns = sync.OnceValue(func() (patterns []*regexp.Regexp) {
	const (
		// A value that begins with $ is left alone: it is a variable or another command, which the record should show.
		value     = `(?:'[^']*'(?:\\''[^']*')*|"(?:\\.|[^"\\$])(?:\\.|[^"\\])*"|(?:\\.|[^\s;&|'"$\x60])(?:\\.|[^\s;&|'"\x60])*)`
		sensitive = `[\w-]*(?i:pass|pwd|secret|token|key|auth|credential|cookie)[\w-]*`
	)
	for _, pattern := range []string{
		`(://[^\s/:@]*:)[^\s/]*(@)`,
		`([\w\]]=)` + value,
		`(\s--?` + sensitive + `\s+)` + value,
		`(['"]` + sensitive + `:\s*)[^'"\n]+`,
		`("` + sensitive + `\\?"\s*:\s*\\?")[^"]*`,
		`(\s(?:-u|--user)\s*['"]?[^\s:]*:)[^\s'"]+`,
		`(\b(?:mysql\w*|mariadb[\w-]*)\s(?:[^;&|\n]*?\s)?-p)` + value,
		`(\b(?:sshpass|login)\s(?:[^;&|\n]*?\s)??-p\s*)` + value,
		`(\bredis-cli\s(?:[^;&|\n]*?\s)?-a\s+)` + value,
	} {
		patterns = append(patterns, regexp.MustCompile(pattern))
	}
	return patterns
})

// maxMaskedBytes bounds the work of masking. It is well above what the audit log keeps.
const maxMaskedBytes = 16 << 10

// mask returns a command line for the audit log. A shell has no place for values as SQL has, so a secret in an unusual place stays.
func mask(line string) string {
	if len(line) > maxMaskedBytes {
		// The quotes close a value that the cut left open, so that its start is masked too.
		line = line[:maxMaskedBytes] + `…'"`
	}
	for _, pattern := range secretPatterns() {
		line = pattern.ReplaceAllString(line, "${1}?${2}")
	}
	return line
}
