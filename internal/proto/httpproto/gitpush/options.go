package gitpush

import (
	"slices"
	"strings"
)

// HasOptions reports whether the server will read push options after the commands. git asks for that only when it has some to send.
func (h *Head) HasOptions() bool {
	// The server also takes the capability with a value after it.
	return slices.ContainsFunc(h.capabilities, func(capability string) bool { return strings.Contains(capability, "push-options") })
}
