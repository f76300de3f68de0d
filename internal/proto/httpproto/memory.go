package httpproto

import (
	"io"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Bounds on the request bodies that are held in memory at one time. One grant cannot take it all.
const (
	maxHeld         = 512 << 20
	maxHeldPerGrant = 192 << 20
)

var errMemory = &fault.Error{
	Code: fault.RateLimited, RetryAfter: time.Second,
	Message: "too many large requests are being held in memory at once", Hint: "send fewer at a time",
}

// memory counts the bytes of the bodies that are read whole.
type memory struct {
	mu      sync.Mutex
	total   int64
	byGrant map[string]int64
}

func (m *memory) add(grantID string, n int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total += n
	if m.byGrant[grantID] += n; m.byGrant[grantID] == 0 {
		delete(m.byGrant, grantID)
	}
	return m.total <= maxHeld && m.byGrant[grantID] <= maxHeldPerGrant
}

// Holding returns a reader for a body that will be kept in memory until Close. It fails once too much is held.
func (b *Broker) Holding(pass grant.Pass, body io.Reader) io.ReadCloser {
	share := pass.Grant.ID
	if pass.Grant.Kind == grant.KindSignIn { // anyone can make many, so an app's have one share
		share = pass.Grant.Owner
	}
	return &heldBody{memory: &b.memory, grantID: share, body: body}
}

type heldBody struct {
	memory        *memory
	grantID       string
	body          io.Reader
	read, counted int64
}

func (h *heldBody) Read(p []byte) (int, error) {
	n, err := h.body.Read(p)
	if h.read += int64(n); h.read > smallBody { // small calls are never refused for others' large ones
		if h.counted += int64(n); !h.memory.add(h.grantID, int64(n)) {
			return n, errMemory
		}
	}
	return n, err
}

func (h *heldBody) Close() error {
	if h.counted > 0 {
		h.memory.add(h.grantID, -h.counted)
		h.counted = 0
	}
	return nil
}
