package entra

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

const (
	maxTries = 4
	// maxWait is the longest that a caller sits out a throttle, and maxPause the longest that one is believed.
	maxWait  = 5 * time.Second
	maxPause = 10 * time.Minute
)

// graph reads one address as the app, and tries again where that can help.
func (c *Client) graph(ctx context.Context, address string, v any) (err error) {
	if !onSite(address, graphSite) {
		return errors.New("it named a next page on another site")
	}
	var rejected string
	for try := range maxTries {
		if err := c.pause.wait(ctx); err != nil {
			return err
		}
		var token string
		if token, err = c.appToken(ctx, rejected); err != nil {
			return err
		}
		err = getJSON(ctx, c.HTTP, address, token, v)
		switch r, _ := errors.AsType[refusal](err); {
		case r.status == http.StatusUnauthorized && rejected == "":
			rejected = token
		case r.status == http.StatusTooManyRequests, r.status == http.StatusServiceUnavailable, r.status == http.StatusGatewayTimeout:
			c.pause.extend(r.delay(try))
		default:
			return err
		}
	}
	return err
}

// delay is what Retry-After asks for, in seconds that may have a fraction, or else doubles with each try.
func (r refusal) delay(try int) time.Duration {
	if seconds, err := strconv.ParseFloat(r.retryAfter, 64); err == nil && seconds > 0 {
		return time.Duration(min(seconds, maxPause.Seconds()) * float64(time.Second))
	}
	return time.Second << try
}

// pause holds back all calls, since the quota is the whole app's.
type pause struct {
	mu    sync.Mutex
	until time.Time
}

func (p *pause) extend(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if d > time.Until(p.until) {
		p.until = time.Now().Add(d)
	}
}

func (p *pause) wait(ctx context.Context) error {
	p.mu.Lock()
	left := time.Until(p.until)
	p.mu.Unlock()
	if left > maxWait {
		return fmt.Errorf("it is throttling this app for another %s", left.Round(time.Second))
	}
	select {
	case <-time.After(left):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// appToken is the app's own token for Graph.
type appToken struct {
	mu sync.Mutex
	vault.Token
}

var errNoAppToken = errors.New("the app got no token")

// appToken returns a live token other than the one that Graph rejected.
func (c *Client) appToken(ctx context.Context, rejected string) (string, error) {
	c.app.mu.Lock()
	defer c.app.mu.Unlock()
	if c.app.Access != rejected && time.Now().Before(c.app.RenewAt) {
		return c.app.Access, nil
	}
	secret, err := c.Secret(ctx)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errNoAppToken, err)
	}
	config := &oauth2.Config{ClientID: c.ClientID, ClientSecret: secret, Endpoint: c.Endpoint(), Scopes: []string{graphSite + "/.default"}}
	c.app.Token, err = oauth.Fetch(oauth.Through(ctx, c.HTTP), config, nil)
	if r, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // its description may quote the secret
		return "", fmt.Errorf("%w: %d %q", errNoAppToken, r.Response.StatusCode, fault.Clip(r.ErrorCode, 60))
	}
	return c.app.Access, err
}
