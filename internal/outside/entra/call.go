package entra

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const (
	maxTries    = 4
	callTimeout = 10 * time.Second
	// A caller waits for at most maxWait, and fails if a throttle lasts longer. A Retry-After beyond maxPause is cut down to it.
	maxWait  = 5 * time.Second
	maxPause = 10 * time.Minute
)

// graph reads one address as the app. It tries again with a new token if Graph rejects the token, and after a wait if Graph throttles.
func (c *Client) graph(ctx context.Context, address string, v any) (err error) {
	if !remote.OnSite(address, graphSite) {
		return errors.New("it named a next page on another site")
	}
	app := oauth.App{HTTP: c.HTTP, TokenURL: c.Endpoint().TokenURL, ClientID: c.ClientID, Scope: graphSite + "/.default", Secret: c.Secret}
	renewed := false
	for try := range maxTries {
		if err := c.pause.wait(ctx); err != nil {
			return err
		}
		var token string
		if token, err = c.app.Get(ctx, app); err != nil {
			return err
		}
		err = remote.Call(ctx, c.HTTP, remote.Request{URL: address, Bearer: token, Timeout: callTimeout}, v)
		switch refusal := remote.Refusal(err); {
		case refusal.Status == http.StatusUnauthorized && !renewed:
			c.app.Reject(token)
			renewed = true
		case refusal.Status == http.StatusTooManyRequests, refusal.Status == http.StatusServiceUnavailable, refusal.Status == http.StatusGatewayTimeout:
			c.pause.extend(min(cmp.Or(refusal.RetryAfter(), time.Second<<try), maxPause))
		default:
			return err
		}
	}
	return err
}

// pause delays all calls after a throttle, because Graph counts its quota for the whole app.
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
