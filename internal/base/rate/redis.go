package rate

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gomodule/redigo/redis"
)

const maxConnections = 32

// Redis is a server's address and log-in.
type Redis struct {
	address string
	options []redis.DialOption
}

// ParseRedis reads a Redis URL. No error from this package quotes any part of the URL, since it may contain a password.
func ParseRedis(text string) (*Redis, error) {
	invalid := errors.New("it takes redis://USER:PASSWORD@HOST:PORT/DATABASE, or rediss:// for TLS, with the password percent-encoded and no query")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Opaque != "" || u.RawQuery != "" || u.Fragment != "" {
		return nil, invalid
	}
	database, err := strconv.Atoi(cmp.Or(strings.Trim(u.Path, "/"), "0"))
	if err != nil || database < 0 {
		return nil, invalid
	}
	dial := new(net.Dialer).DialContext
	// TLS is set up in the dial function, so that the handshake also ends when the call's context does.
	if u.Scheme == "rediss" {
		dial = new(tls.Dialer).DialContext
	}
	password, _ := u.User.Password()
	return &Redis{
		address: net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), "6379")),
		options: []redis.DialOption{
			redis.DialContextFunc(dial), redis.DialUsername(u.User.Username()), redis.DialPassword(password), redis.DialDatabase(database),
			redis.DialReadTimeout(connectTimeout), redis.DialWriteTimeout(connectTimeout),
		},
	}, nil
}

// pool returns a pool of connections that never sends a command twice, since that could count a call twice.
func (r *Redis) pool() *redis.Pool {
	return &redis.Pool{
		MaxIdle: maxConnections, MaxActive: maxConnections, Wait: true, IdleTimeout: time.Minute,
		DialContext: func(ctx context.Context) (redis.Conn, error) {
			return redis.DialContext(ctx, "tcp", r.address, r.options...)
		},
		// The server may have closed a connection that the probes did not use.
		TestOnBorrowContext: func(ctx context.Context, conn redis.Conn, lastUsed time.Time) error {
			if time.Since(lastUsed) < 2*probeInterval {
				return nil
			}
			return ping(ctx, conn)
		},
	}
}

func ping(ctx context.Context, conn redis.Conn) error {
	_, err := redis.DoContext(conn, ctx, "PING")
	return err
}

// borrow runs fn on one of the pool's connections. Getting the connection and running fn may together take no longer than limit.
func borrow(ctx context.Context, pool *redis.Pool, limit time.Duration, fn func(context.Context, redis.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	conn, err := pool.GetContext(ctx)
	if err == nil {
		defer conn.Close()
		err = fn(ctx, conn)
	}
	if err != nil {
		return explain(err)
	}
	return nil
}
