package fault

import (
	"fmt"
	"strings"
)

// Suggest returns `did you mean "x"? ` for the known name nearest to a mistyped one, or "" if none is near.
func Suggest(name string, known []string) string {
	if len(name) > 130 {
		return ""
	}
	name = strings.ToLower(name)
	best, least := "", min(len(name)/3+1, 4)
	for _, k := range known {
		if d := distance(name, strings.ToLower(k)); d < least {
			best, least = k, d
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("did you mean %q? ", best)
}

// distance is the number of single-byte edits that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			swap := diagonal
			if a[i] != b[j] {
				swap++
			}
			diagonal, row[j+1] = row[j+1], min(swap, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
