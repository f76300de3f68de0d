package rate

import (
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	// answerTimeout is short because a call asks Redis while it has the database's write lock.
	answerTimeout  = 250 * time.Millisecond
	connectTimeout = 2 * time.Second
	probeInterval  = 500 * time.Millisecond
	// probesToRecover is how many probes in a row must succeed before Redis counts as back. It keeps a Redis that comes and goes from
	// filling the audit log.
	probesToRecover = 3
)

// step says what the script does.
type step string

const (
	checking step = "check"
	counting step = "count"
	taking   step = "take"
)

// script keeps a list of times, by Redis's clock, for each key. ARGV is the step and then each key's limit.
// It returns nothing, or the index of the limit that refuses and the milliseconds to wait.
var script = redis.NewScript(-1, `
local time = redis.call('TIME')
local now, minute = time[1] * 1000 + math.floor(time[2] / 1000), 60000
if ARGV[1] ~= 'count' then
  for i, key in ipairs(KEYS) do
    local oldest = redis.call('LINDEX', key, '-' .. ARGV[i + 1])
    if oldest and now - oldest < minute then return {i - 1, math.min(minute, minute - (now - oldest))} end
  end
end
if ARGV[1] ~= 'check' then
  for _, key in ipairs(KEYS) do
    redis.call('RPUSH', key, now)
    while now - redis.call('LINDEX', key, 0) >= minute do redis.call('LPOP', key) end
    redis.call('PEXPIRE', key, minute)
  end
end
return {}`)

// Check reports whether the server runs the script. It stores nothing.
func (r *Redis) Check(ctx context.Context) error {
	pool := r.pool()
	defer pool.Close()
	return probe(ctx, pool, checking)
}

// probe runs the script on no key. It allows extra time to connect, and then only as much time as a call would get.
func probe(ctx context.Context, pool *redis.Pool, do step) error {
	if err := borrow(ctx, pool, connectTimeout, ping); err != nil {
		return err
	}
	_, err := run(ctx, pool, []string{keyPrefix + "probe"}, do, 1)
	return err
}

// keyPrefix has braces so that a sharded Redis keeps a call's keys together.
const keyPrefix = "keyvalet:{rate}:"

func run(ctx context.Context, pool *redis.Pool, keys []string, do step, limits ...any) (answer []int64, err error) {
	err = borrow(ctx, pool, answerTimeout, func(ctx context.Context, conn redis.Conn) (err error) {
		answer, err = redis.Int64s(script.DoContext(ctx, conn, redis.Args{len(keys)}.AddFlat(keys).Add(string(do)).Add(limits...)...))
		return err
	})
	return answer, err
}

// explain describes a failure without the error's own text, which may name the host or the user.
func explain(err error) error {
	cause := "the connection failed"
	if refusal, ok := errors.AsType[redis.Error](err); ok {
		code, _, _ := strings.Cut(string(refusal), " ") // in Redis's protocol, an error reply begins with its code
		cause = "it answered " + fault.Clip(code, 20)
	} else if _, ok := errors.AsType[*net.DNSError](err); ok {
		cause = "its name was not found"
	} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		cause = "its certificate is not trusted"
	} else if slow, ok := errors.AsType[net.Error](err); ok && slow.Timeout() {
		cause = "it did not answer in time"
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		cause = "it refused the connection"
	}
	return fault.New(fault.UpstreamUnreachable, "Redis cannot be used: %s", cause).
		Try("see that Redis runs and takes writes and scripts, and check the host, port, password and scheme in redis-url")
}

// Shared keeps windows in Redis for all nodes. After one failure no call asks Redis until the probes find that it works again.
type Shared struct {
	pool   *redis.Pool
	hash   func(...[]byte) []byte
	report func(error)
	down   atomic.Bool
	stop   context.CancelFunc
	done   chan struct{}
}

// Share connects to Redis. hash is a keyed hash that turns each key into its name in Redis. report is called with the cause when Redis
// is lost, and with nil when it is back; it must not block.
func (r *Redis) Share(ctx context.Context, hash func(...[]byte) []byte, report func(error)) *Shared {
	s := &Shared{pool: r.pool(), hash: hash, report: report, done: make(chan struct{})}
	ctx, s.stop = context.WithCancel(ctx)
	if err := probe(ctx, s.pool, counting); err != nil {
		s.lose(err)
	}
	go s.watch(ctx)
	return s
}

// Close ends the probes and the connections.
func (s *Shared) Close() error {
	s.stop()
	<-s.done
	return s.pool.Close()
}

func (s *Shared) lose(cause error) {
	if s.down.CompareAndSwap(false, true) {
		s.report(cause)
	}
}

func (s *Shared) watch(ctx context.Context) {
	defer close(s.done)
	for good := 0; ; {
		select {
		case <-time.After(probeInterval):
		case <-ctx.Done():
			return
		}
		// The probe writes, since a replica or a server that is out of memory still answers reads.
		if err := probe(ctx, s.pool, counting); err != nil && ctx.Err() == nil {
			good = 0
			s.lose(err)
		} else if err == nil && s.down.Load() {
			if good++; good == probesToRecover {
				good = 0
				s.report(nil)
				s.down.Store(false)
			}
		}
	}
}

// Windows returns the windows that all nodes share under this name. If s is nil, they count for this node alone.
func (s *Shared) Windows(name string) Windows { return Windows{shared: s, name: name} }

// ask runs a step in Redis. It reports whether Redis answered, and returns the refusal if there is one.
func (s *Shared) ask(name string, do step, limits []Limit) (refusal *fault.Error, answered bool) {
	if s == nil || len(limits) == 0 || s.down.Load() {
		return nil, false
	}
	keys, perMinute := make([]string, len(limits)), make([]any, len(limits))
	for i, l := range limits {
		keys[i], perMinute[i] = keyPrefix+hex.EncodeToString(s.hash([]byte(name + "\x00" + l.key()))[:16]), l.PerMinute
	}
	answer, err := run(context.Background(), s.pool, keys, do, perMinute...)
	if err != nil {
		s.lose(err)
		return nil, false
	}
	if len(answer) == 2 && answer[0] >= 0 && answer[0] < int64(len(limits)) {
		refusal = limits[answer[0]].refusal(time.Duration(answer[1]) * time.Millisecond)
	}
	return refusal, true
}
