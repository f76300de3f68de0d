package consent

import (
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func TestPollingReadsWhileAnotherTransactionHasTheWriteLock(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		requests := map[string]string{grant.Pending: must(ask(t, s, "")), grant.Approved: approvedFor(t, s, time.Hour)}
		// A poll that wrote would wait for this transaction for ever.
		must(0, s.DB.Write(t.Context(), store.Written, func(*store.Tx) error {
			for status, id := range requests {
				if got := must(s.Poll(t.Context(), id, "192.0.2.1")).Status; got != status {
					t.Errorf("the poll says %s, want %s", got, status)
				}
			}
			_, err := s.Issue(t.Context(), requests[grant.Pending], Proof{})
			wantText(t, err, "Grant is 'pending', must be 'approved'")
			return nil
		}))
	})
}

func TestPollingIsLimitedForEachRequest(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		busy, other := must(ask(t, s, "")), must(ask(t, s, ""))
		for range pollsPerRequest {
			must(s.Poll(t.Context(), busy, "192.0.2.1"))
		}
		if _, err := s.Poll(t.Context(), busy, "192.0.2.2"); !fault.Is(err, fault.RateLimited) {
			t.Errorf("one more poll got %v", err)
		}
		must(s.Poll(t.Context(), other, "192.0.2.1"))
		time.Sleep(time.Minute)
		must(s.Poll(t.Context(), busy, "192.0.2.1"))
	})
}
