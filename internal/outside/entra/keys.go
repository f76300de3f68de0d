package entra

import (
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	keysFresh    = time.Hour
	keysLifetime = 24 * time.Hour
	// keysPause spaces the fetches that an unknown key id or an outage causes, and keysRetry those made with no keys at all.
	keysPause = 5 * time.Minute
	keysRetry = 5 * time.Second
)

// keySet caches the keys that sign one version of token.
type keySet struct {
	http              *http.Client
	issuer, discovery string
	last              atomic.Pointer[fetched]

	// mu lets one fetch run at a time. tried is when the last one ended, and missed when an unknown key id last caused one.
	mu            sync.Mutex
	tried, missed time.Time
}

type fetched struct {
	keys map[string]*rsa.PublicKey
	at   time.Time
}

// usable returns the last good keys, or none if they are too old.
func (s *keySet) usable() fetched {
	if f := s.last.Load(); f != nil && time.Since(f.at) < keysLifetime {
		return *f
	}
	return fetched{}
}

var errNoKeys = fault.New(fault.UpstreamUnreachable, "Entra ID's signing keys could not be fetched").Try("try again; the broker's log says why")

func (s *keySet) key(ctx context.Context, id string) (*rsa.PublicKey, error) {
	if f := s.usable(); f.keys[id] == nil {
		s.seek(ctx, id)
	} else if time.Since(f.at) >= keysFresh && s.mu.TryLock() { // with a key in hand, nobody waits for another's fetch
		if time.Since(s.tried) >= keysPause {
			s.refresh(ctx)
		}
		s.mu.Unlock()
	}
	switch keys := s.usable().keys; {
	case keys == nil:
		return nil, errNoKeys
	case keys[id] == nil:
		return nil, errors.New("the tenant has no such key")
	default:
		return keys[id], nil
	}
}

// seek fetches the keys for the sake of one that is not known, if that is due.
func (s *keySet) seek(ctx context.Context, id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch keys := s.usable().keys; {
	case keys == nil && time.Since(s.tried) >= keysRetry:
		s.refresh(ctx)
	case keys != nil && keys[id] == nil && time.Since(s.missed) >= keysPause:
		s.missed = time.Now()
		s.refresh(ctx)
	}
}

func (s *keySet) refresh(ctx context.Context) {
	// A caller who hangs up must not waste everyone's fetch.
	keys, err := s.fetch(context.WithoutCancel(ctx))
	if s.tried = time.Now(); err != nil {
		slog.Warn("Entra ID's signing keys could not be fetched", "cause", fault.Clip(err.Error(), 300))
		return
	}
	s.last.Store(&fetched{keys, s.tried})
}

func (s *keySet) fetch(ctx context.Context) (map[string]*rsa.PublicKey, error) {
	var metadata struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	if err := getJSON(ctx, s.http, s.discovery, "", &metadata); err != nil {
		return nil, err
	}
	if metadata.Issuer != s.issuer || !onSite(metadata.Keys, loginSite) {
		return nil, errors.New("the discovery document names another issuer, or keys on another site")
	}
	var set struct{ Keys []json.RawMessage }
	if err := getJSON(ctx, s.http, metadata.Keys, "", &set); err != nil {
		return nil, err
	}
	keys := map[string]*rsa.PublicKey{}
	for _, raw := range set.Keys {
		var k jose.JSONWebKey
		if k.UnmarshalJSON(raw) != nil || k.Use == "enc" { // one odd key does not spoil the rest
			continue
		}
		if public, ok := k.Key.(*rsa.PublicKey); ok {
			keys[k.KeyID] = public
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the key set holds no RSA key")
	}
	return keys, nil
}
