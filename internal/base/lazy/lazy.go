// Package lazy puts off set-up that every command would otherwise pay for at its start.
package lazy

import (
	"regexp"
	"sync"
)

// Regexp compiles a constant expression on first use.
func Regexp(expression string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(expression) })
}
