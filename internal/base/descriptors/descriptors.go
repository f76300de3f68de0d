// Package descriptors divides the process's file descriptors, so that callers can never use up the ones
// that the broker needs for its database and for the command that revokes a grant.
package descriptors

const (
	// usualLimit is assumed if the system does not tell its limit.
	usualLimit = 1024
	// ceiling is the most that is planned for. Above it, memory would run out before descriptors do.
	ceiling = 1 << 20
)

// Plan says how many descriptors each use may take. Together they leave a sixteenth for the broker's own needs.
type Plan struct {
	// Clients bounds the connections that the broker's port has accepted.
	Clients int
	// Upstreams bounds the connections to upstreams that are in use.
	Upstreams int
	// IdleUpstreams bounds the connections to upstreams that are kept for the next call.
	IdleUpstreams int
}

// Divide returns the plan for this process's limit.
func Divide() Plan {
	limit := int(min(systemLimit(), ceiling))
	return Plan{Clients: limit / 2, Upstreams: limit * 3 / 8, IdleUpstreams: limit / 16}
}
