// Package jwks fetches and caches the keys that an OpenID Connect issuer publishes, and checks signatures with them.
package jwks

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const (
	// Fresh is how long keys are used before they are fetched again.
	Fresh = time.Hour
	// Lifetime is how long keys outlast an outage.
	Lifetime = 24 * time.Hour
	// Pause spaces out the fetches that an unknown key id or an outage causes, since any stranger can name an unknown key.
	Pause = 5 * time.Minute
	// Retry spaces out the fetches that are made while there are no keys at all.
	Retry = 5 * time.Second

	fetchTimeout = 10 * time.Second
)

// Algorithms are the signature algorithms that use a public key.
var Algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// ErrNotSigned means that none of the issuer's keys signed a token.
var ErrNotSigned = errors.New("the issuer did not sign the token")

// Set is one issuer's signing keys. It fetches nothing before the first token is checked.
type Set struct {
	// Name is the issuer's name in errors and in the log.
	Name string
	HTTP *http.Client
	// Discovery is the address of the issuer's discovery document.
	Discovery string
	// Issuer, if set, is the issuer that the discovery document must name. Site, if set, is where the keys must be.
	Issuer, Site string
	// Accept, if set, chooses among the published keys by their JSON.
	Accept func(key json.RawMessage) bool
	// Quiet is the time after any fetch during which an unknown key id causes no other.
	Quiet time.Duration

	last atomic.Pointer[fetched]

	// mu lets one fetch run at a time. tried is when the last fetch ended, and missed is when an unknown key id last caused one.
	mu            sync.Mutex
	tried, missed time.Time
}

type fetched struct {
	keys []jose.JSONWebKey
	at   time.Time
}

// named returns the keys that a token with this key id may have used. A token with no key id may have used any.
func (f fetched) named(id string) (keys []jose.JSONWebKey) {
	for _, key := range f.keys {
		if id == "" || key.KeyID == id {
			keys = append(keys, key)
		}
	}
	return keys
}

// Verify checks that the issuer signed a token, and nothing else. It fails with ErrNotSigned, or with a fault if there are no keys.
func (s *Set) Verify(ctx context.Context, token *jwt.JSONWebToken) error {
	_, err := s.verify(ctx, token.Headers[0].KeyID, func(key jose.JSONWebKey) ([]byte, error) { return nil, token.Claims(key) })
	return err
}

// VerifySignature is Verify in the form that go-oidc takes. It returns the token's payload.
func (s *Set) VerifySignature(ctx context.Context, token string) ([]byte, error) {
	signed, err := jose.ParseSignedCompact(token, Algorithms)
	if err != nil {
		return nil, ErrNotSigned
	}
	return s.verify(ctx, signed.Signatures[0].Header.KeyID, func(key jose.JSONWebKey) ([]byte, error) { return signed.Verify(key) })
}

func (s *Set) verify(ctx context.Context, id string, check func(jose.JSONWebKey) ([]byte, error)) ([]byte, error) {
	if len(s.usable().named(id)) > 0 {
		s.refreshIfStale(ctx)
		if payload, ok := s.tryKeys(id, check); ok {
			return payload, nil
		}
		if id != "" {
			return nil, ErrNotSigned
		}
	}
	s.seek(ctx)
	if payload, ok := s.tryKeys(id, check); ok {
		return payload, nil
	}
	if s.usable().keys == nil {
		return nil, fault.New(fault.UpstreamUnreachable, "the signing keys of %s could not be fetched", s.Name).Try("try again; the broker's log says why")
	}
	return nil, ErrNotSigned
}

func (s *Set) tryKeys(id string, check func(jose.JSONWebKey) ([]byte, error)) ([]byte, bool) {
	for _, key := range s.usable().named(id) {
		if payload, err := check(key); err == nil {
			return payload, true
		}
	}
	return nil, false
}

// usable returns the last keys that were fetched, or none if they are too old.
func (s *Set) usable() fetched {
	if f := s.last.Load(); f != nil && time.Since(f.at) < Lifetime {
		return *f
	}
	return fetched{}
}

// refreshIfStale is for a caller whose key is known, so it never waits for another caller's fetch.
func (s *Set) refreshIfStale(ctx context.Context) {
	if time.Since(s.usable().at) < Fresh || !s.mu.TryLock() {
		return
	}
	defer s.mu.Unlock()
	if time.Since(s.tried) >= Pause {
		s.refresh(ctx)
	}
}

// seek fetches the keys for the sake of one that is not known, unless that was done too recently.
func (s *Set) seek(ctx context.Context) {
	before := s.last.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.last.Load() != before: // Another caller fetched them while this one waited.
	case s.usable().keys == nil:
		if time.Since(s.tried) >= Retry {
			s.refresh(ctx)
		}
	case time.Since(s.missed) >= Pause && time.Since(s.tried) >= s.Quiet:
		s.missed = time.Now()
		s.refresh(ctx)
	}
}

func (s *Set) refresh(ctx context.Context) {
	// The fetch serves everyone, so it goes on even if this caller hangs up.
	keys, err := s.fetch(context.WithoutCancel(ctx))
	s.tried = time.Now()
	if err != nil {
		slog.Warn("an issuer's signing keys could not be fetched", "issuer", s.Name, "cause", fault.Clip(err.Error(), 300))
		return
	}
	s.last.Store(&fetched{keys, s.tried})
}

func (s *Set) fetch(ctx context.Context) ([]jose.JSONWebKey, error) {
	var metadata struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	if err := remote.Call(ctx, s.HTTP, remote.Request{URL: s.Discovery, Timeout: fetchTimeout}, &metadata); err != nil {
		return nil, err
	}
	if s.Issuer != "" && metadata.Issuer != s.Issuer || s.Site != "" && !remote.OnSite(metadata.Keys, s.Site) {
		return nil, errors.New("the discovery document names another issuer, or keys on another site")
	}
	var set struct{ Keys []json.RawMessage }
	if err := remote.Call(ctx, s.HTTP, remote.Request{URL: metadata.Keys, Timeout: fetchTimeout}, &set); err != nil {
		return nil, err
	}
	var keys []jose.JSONWebKey
	for _, raw := range set.Keys {
		if key, ok := parseKey(raw); ok && (s.Accept == nil || s.Accept(raw)) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the key set has no usable signing key")
	}
	return keys, nil
}

// parseKey returns a public signing key. A key that it cannot read is skipped, so that it does not spoil the others.
func parseKey(raw json.RawMessage) (key jose.JSONWebKey, ok bool) {
	var fields map[string]json.RawMessage
	if json.Unmarshal(raw, &fields) != nil {
		return key, false
	}
	// The certificate fields play no part in checking a signature, and go-jose refuses a key if they are encoded unusually.
	maps.DeleteFunc(fields, func(name string, _ json.RawMessage) bool { return strings.HasPrefix(name, "x5") })
	bare, err := json.Marshal(fields)
	if err != nil || key.UnmarshalJSON(bare) != nil {
		return key, false
	}
	return key, key.IsPublic() && key.Use != "enc"
}
