package rate

import (
	"crypto/sha256"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func TestNodesThatTakeTogetherGetNoMoreThanTheLimit(t *testing.T) {
	server, err := ParseRedis(storetest.NewRedis(t).URL)
	if err != nil {
		t.Fatal(err)
	}
	hash := func(parts ...[]byte) []byte { sum := sha256.Sum256(parts[0]); return sum[:] }
	var allowed atomic.Int64
	var nodes sync.WaitGroup
	for range 4 {
		shared := server.Share(t.Context(), hash, func(cause error) { t.Log(cause) })
		t.Cleanup(func() { _ = shared.Close() })
		w := shared.Windows("test")
		nodes.Go(func() {
			for range 20 {
				if w.Take(Limit{Of: "wide", PerMinute: 100}, Limit{Of: "narrow", PerMinute: 15}) == nil {
					allowed.Add(1)
				}
			}
		})
	}
	nodes.Wait()
	if allowed.Load() != 15 {
		t.Errorf("%d were allowed, want 15", allowed.Load())
	}
}
