package grant

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"encoding/hex"
	"regexp"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// A token is TokenPrefix followed by random bytes and their tag, both in hex.
const (
	TokenPrefix = "avp_"
	randomSize  = 20
	TokenLength = len(TokenPrefix) + 2*(randomSize+seal.TagSize)
)

var tokenPattern = regexp.MustCompile(`(?i:av[poui]_[0-9a-z]{20,})|authai_v1_[\w-]{20,}|\b[0-9a-f]{12}\.[0-9a-f]{40}|eyJ[\w-]+\.eyJ[\w-]+\.[\w-]+`)

// Redact hides any of the broker's tokens in a caller's text.
func Redact(text string) string {
	if len(text) < 24 || !strings.ContainsAny(text, "_.") || !hasLongWord(text) {
		return text
	}
	return tokenPattern.ReplaceAllString(text, "[token]")
}

// hasLongWord is a quick test that any text with a token passes. Most paths and SQL statements fail it, and are spared the slow pattern.
func hasLongWord(text string) bool {
	if strings.Contains(text, "eyJ") {
		return true
	}
	length := 0
	for _, c := range []byte(text) {
		length++
		if c <= ' ' || c == '/' || c == '.' || c == ',' {
			length = 0
		}
		if length >= 24 {
			return true
		}
	}
	return false
}

// token is the sealed part of a token's row.
type token struct {
	Revoked bool `json:"revoked,omitempty"`
	// ExpiresAt is set if the token may end before its grant.
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
	// Tunnels lets the token open plain tunnels, whatever its grant's kind.
	Tunnels bool `json:"tunnels,omitempty"`
	// id and grantID are columns of the row.
	id, grantID string
}

var tokenLayout = seal.Layout[token]{
	Name: "tokens", Label: "token", Bound: []string{"grant_id"},
	Identity: func(t *token) []string { return []string{t.id, t.grantID} },
	Opened:   func(t *token, identity []string) { t.id, t.grantID = identity[0], identity[1] },
}

// Pass is proof that a caller showed a live token.
type Pass struct {
	Grant   *Grant
	TokenID string
	// Tunnels is set if the token may open plain tunnels.
	Tunnels bool
}

func (s *Service) issue(tx *audit.Tx, t token) (text, id string, err error) {
	random := make([]byte, randomSize)
	rand.Read(random)
	tag, id := s.hasher.Tag(random)
	return TokenPrefix + hex.EncodeToString(random) + hex.EncodeToString(tag), id, s.saveToken(tx, id, t)
}

func (s *Service) saveToken(tx *audit.Tx, id string, t token) error {
	t.id = id
	return s.tokens.Save(tx.Tx, &t)
}

// Authenticate returns the pass for a live token.
func (s *Service) Authenticate(ctx context.Context, text string) (Pass, error) {
	if text == "" {
		return Pass{}, invalidToken("the request has no proxy token").Try("send `Authorization: Bearer $AIVAULT_TOKEN`; `keyvalet run` and `keyvalet token mint` make one")
	}
	if len(text) == TokenLength && strings.HasPrefix(text, TokenPrefix) && text == strings.ToLower(text) {
		if raw, err := hex.DecodeString(text[len(TokenPrefix):]); err == nil {
			if tag, id := s.hasher.Tag(raw[:randomSize]); hmac.Equal(tag, raw[randomSize:]) {
				return s.Check(ctx, id)
			}
		}
	}
	return Pass{}, invalidToken("the token is not a proxy token of this broker")
}

// Check returns the current pass for a token that was shown earlier, if it is still live.
func (s *Service) Check(ctx context.Context, tokenID string) (Pass, error) {
	now := s.log.Now()
	t, err := s.tokens.Cached(ctx, tokenID)
	if err != nil {
		return Pass{}, err
	}
	if t == nil {
		return Pass{}, ended(nil, TokenUnknown)
	}
	g, err := s.cached(ctx, t.grantID)
	if fault.Is(err, fault.NotFound) {
		return Pass{}, ended(nil, GrantUnknown)
	} else if err != nil {
		return Pass{}, err
	}
	if t.Revoked {
		return Pass{}, ended(g, TokenRevoked)
	}
	if status := s.status(g, now); status != Approved {
		return Pass{}, ended(g, StatusIs(status))
	}
	if !t.ExpiresAt.IsZero() && !now.Before(t.ExpiresAt) {
		return Pass{}, ended(g, TokenExpired)
	}
	g = g.asOf(now)
	return Pass{g, tokenID, t.Tunnels || g.Minted()}, nil
}
