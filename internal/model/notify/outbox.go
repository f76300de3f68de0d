package notify

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const (
	batchSize      = 100
	attemptTimeout = 15 * time.Second
	maxPause       = 10 * time.Minute
)

// Channel is a way out of the broker.
type Channel interface {
	// audiences splits a message's recipients into those of each delivery.
	audiences(to []string) [][]string
	deliver(ctx context.Context, d *delivery) error
}

// errUndeliverable marks a failure that no retry can mend.
var errUndeliverable = errors.New("it cannot be delivered")

// delivery is a message that one channel has yet to take.
type delivery struct {
	ID, Channel string
	Message
	Link             string
	CreatedAt, DueAt time.Time
	Failures         int
}

// Deliver tries what is due on one channel.
// A delivery is deleted only after the channel has accepted it, so a crash may repeat a message but never loses one.
func (s *Service) Deliver(ctx context.Context, channel string) error {
	return s.db.Exclusive(ctx, "outbox "+channel, func() error {
		due, err := s.outbox.Where(ctx, s.db, `WHERE channel = $1 AND due_at <= $2 ORDER BY due_at LIMIT $3`, channel, time.Now().UnixMicro(), batchSize)
		if err != nil {
			return err
		}
		for _, d := range due {
			if err := s.attempt(ctx, s.Channels[channel], d); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Service) attempt(ctx context.Context, channel Channel, d *delivery) error {
	limited, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	failure := channel.deliver(limited, d)
	if failure != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	again := failure != nil && !errors.Is(failure, errUndeliverable)
	if failure != nil {
		slog.Warn("a notification was not delivered", "channel", d.Channel, "event", d.Event, "willRetry", again, "cause", failure)
	}
	return s.db.Write(context.WithoutCancel(ctx), store.Written, func(tx *store.Tx) error {
		if !again {
			return s.outbox.Delete(tx, d.ID)
		}
		d.DueAt = time.Now().Add(pause(d.Failures, failure))
		d.Failures++
		return s.outbox.Put(tx, d.ID, d)
	})
}

// pause returns how long to wait before the next attempt. It starts at a second and doubles with each failure, with some jitter.
// It is never shorter than the other side asked for.
func pause(failures int, failure error) time.Duration {
	wait := min(time.Second<<min(failures, 20), maxPause)
	wait -= rand.N(wait / 4) //nolint:gosec // jitter is no secret
	return max(wait, remote.Refusal(failure).RetryAfter())
}
