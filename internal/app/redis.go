package app

import (
	"context"
	"log/slog"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

func (c *config) parseRedis() {
	if c.RedisURL != "" {
		var err error
		c.redis, err = rate.ParseRedis(c.RedisURL)
		c.check("redis-url", err)
	}
}

// shareRates connects to Redis, or returns nil if none is set. A Redis that is down does not stop start-up.
func (a *app) shareRates(ctx context.Context) *rate.Shared {
	if a.redis == nil {
		return nil
	}
	return a.redis.Share(ctx, a.keys.Hasher("rate windows").Sum, func(cause error) {
		e := audit.Entry{Event: "alert.redis_up", Actor: identity.System.ID}
		if cause != nil {
			e.Event, e.Reason, e.Hint = "alert.redis_down", cause.Error(), fault.From(cause).Hint
			slog.Error("rates are limited by this node alone until Redis is back", "cause", cause)
		} else {
			slog.Info("Redis is back, and rates are shared again")
		}
		// This may run inside one of the log's transactions, so it must not wait for the entry to be written.
		a.log.Later(func(tx *audit.Tx) error { return tx.Append(e) })
	})
}
