package pgproto

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/sqltext"
)

const (
	// maxNameBytes is how much of a name the server looks at.
	maxNameBytes = 63
	// entryBytes is about what remembering one name costs, apart from its text.
	entryBytes = 256
)

// source is SQL text, with the way in which the server read it.
type source struct {
	text    string
	dialect sqltext.Dialect
}

// name is that of a prepared statement, or of a portal, which is a prepared statement with its parameters.
type name struct {
	text     string
	isPortal bool
}

func statementName(text string) name {
	return name{text: strings.Clone(text[:min(len(text), maxNameBytes)])}
}

func portalName(text string) name { return name{statementName(text).text, true} }

// change gives a name a source, or removes the name if the source is nil.
type change struct {
	name   name
	source *source
	// removesAll is set for a change that removes every prepared statement that has a name.
	removesAll bool
}

func (c change) removes(n name) bool { return c.removesAll && !n.isPortal && n.text != "" }

func cost(s *source) int64 {
	if s == nil {
		return entryBytes
	}
	return entryBytes + int64(len(s.text))
}

// names remembers the text behind each name, so that a statement can be admitted each time that it runs.
//
// A change counts for good only once the server has confirmed it. Otherwise a client could prepare a harmless text under a name that is
// taken, have the server reject that, and then run the earlier text in its guise. Within a batch, an expected change can be relied on,
// because the server skips whatever follows a change that fails.
type names struct {
	statements, portals map[name]*source
	expected            []change
	expectedBytes       int64
	memory              memory
}

func newNames(claim *share.Claim) names {
	return names{statements: map[name]*source{}, portals: map[name]*source{}, memory: memory{claim: claim}}
}

func (n *names) tableOf(key name) map[name]*source {
	if key.isPortal {
		return n.portals
	}
	return n.statements
}

// find returns the source that a name will have when the server comes to the next message, or nil.
func (n *names) find(key name) *source {
	for _, c := range slices.Backward(n.expected) {
		if c.removes(key) || !c.removesAll && c.name == key {
			return c.source
		}
	}
	return n.tableOf(key)[key]
}

// expect notes a change that is about to be sent. It fails if the grant's share has no room for it.
func (n *names) expect(c change) error {
	if err := n.memory.take(cost(c.source)); err != nil {
		return err
	}
	n.expected, n.expectedBytes = append(n.expected, c), n.expectedBytes+cost(c.source)
	return nil
}

// settle keeps the changes that the server has confirmed, which are the first ones, and drops the rest.
func (n *names) settle(b batch) {
	// If the server has read the batch in another way than the broker, no name can be trusted.
	misread := b.confirmed > len(n.expected) || b.confirmed < len(n.expected) && !b.failed
	for i, c := range n.expected {
		if i >= b.confirmed || !n.apply(c) {
			n.memory.giveBack(cost(c.source))
		}
	}
	clear(n.expected)
	n.expected, n.expectedBytes = n.expected[:0], 0
	if misread {
		for key := range n.statements {
			n.forget(key)
		}
	}
	if b.outsideTransaction {
		for key := range n.portals {
			n.forget(key)
		}
	}
}

// apply reports whether the change's source is now kept.
func (n *names) apply(c change) bool {
	if c.removesAll {
		for key := range n.statements {
			if c.removes(key) {
				n.forget(key)
			}
		}
		return false
	}
	n.forget(c.name)
	if c.source != nil {
		n.tableOf(c.name)[c.name] = c.source
	}
	return c.source != nil
}

func (n *names) forget(key name) {
	if s := n.tableOf(key)[key]; s != nil {
		n.memory.giveBack(cost(s))
		delete(n.tableOf(key), key)
	}
}

// memory counts a connection's texts against its grant's share, apart from the first few, which are free.
type memory struct {
	claim *share.Claim
	used  int64
}

func counted(used int64) int64 { return max(used-share.FreeBytes, 0) }

func (m *memory) take(bytes int64) error {
	if more := counted(m.used+bytes) - counted(m.used); more > 0 {
		if err := m.claim.Take(share.Amount{Memory: more}); err != nil {
			return err
		}
	}
	m.used += bytes
	return nil
}

func (m *memory) giveBack(bytes int64) {
	if less := counted(m.used) - counted(m.used-bytes); less > 0 {
		m.claim.GiveBack(share.Amount{Memory: less})
	}
	m.used -= bytes
}
