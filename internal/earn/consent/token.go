package consent

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const maxTokenBytes = 4 << 10

type claims struct {
	jwt.Claims
	GrantID string        `json:"grantId"`
	Binding grant.Binding `json:"cnf,omitzero"`
	keyID   string
}

// Issued is a delegated token.
type Issued struct {
	Token, TokenID, GrantID string
	IssuedAt, ExpiresAt     time.Time
	Binding                 grant.Binding
}

// requireApproved refuses, in the words that apps expect, a grant for which no token can be issued.
func requireApproved(g *grant.Grant) error {
	switch {
	case g.Status == grant.Expired && !g.App.ApprovedAt.IsZero():
		return fault.Invalid("Grant has expired").Try("ask again")
	case g.Status != grant.Approved:
		return fault.Invalid("Grant is '%s', must be 'approved'", g.Status).Try("poll GET /grants/{id} until it is, or ask again")
	}
	return nil
}

// Issue signs a token for the app that has a grant's whole id.
// The token is bound to the keys that the proof shows. If the grant itself is bound, those must be the grant's keys.
func (s *Service) Issue(ctx context.Context, wholeID string, proof Proof) (t Issued, err error) {
	id, err := s.checkID(wholeID)
	if err != nil {
		return t, err
	}
	v, err := s.peek(ctx, id)
	if err != nil {
		return t, err
	}
	// The proof is checked before the rate, so that someone with only a stolen id cannot use up a bound grant's rate.
	shown, proofID, err := readProof(proof, "", v.App.Binding)
	if err != nil {
		return t, err
	}
	if err := s.allow(rate.Limit{Key: "grant " + v.ID, PerMinute: tokensPerGrant}); err != nil {
		return t, err
	}
	// Anyone can have a pending request, so the status is checked before anything is written, and again in the transaction.
	if err := requireApproved(&v.Grant); err != nil {
		return t, err
	}
	if err := s.useOnce(proofID); err != nil {
		return t, err
	}
	t.Binding = shown
	key, err := s.signer(ctx)
	if err != nil {
		return t, err
	}
	t.GrantID, t.TokenID = v.ID, uuid.NewString()
	err = s.Grants.Edit(ctx, identity.Actor{ID: v.Owner}, "token.issue", v.ID, func(tx *audit.Tx, e *audit.Entry, g *grant.Grant) error {
		if err := requireApproved(g); err != nil {
			return err
		}
		t.IssuedAt = tx.Now.Truncate(time.Millisecond)
		if t.ExpiresAt = t.IssuedAt.Add(s.TokenTTL); t.ExpiresAt.After(g.ExpiresAt) {
			t.ExpiresAt = g.ExpiresAt
		}
		e.Detail = map[string]any{"tokenId": t.TokenID, "expiresAt": t.ExpiresAt, "binding": t.Binding}
		return s.Grants.AddToken(tx, g.ID, t.TokenID, t.ExpiresAt)
	})
	if err != nil {
		return t, err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key.JWK}, new(jose.SignerOptions).WithType("JWT"))
	if err != nil {
		return t, err
	}
	t.Token, err = jwt.Signed(signer).Claims(claims{GrantID: v.ID, Binding: t.Binding, Claims: jwt.Claims{
		Issuer: s.Issuer, Subject: v.ID, ID: t.TokenID, IssuedAt: jwt.NewNumericDate(t.IssuedAt), Expiry: jwt.NewNumericDate(t.ExpiresAt),
	}}).Serialize()
	return t, err
}

func invalid(why string) error {
	return fault.New(fault.TokenInvalid, "%s", why).Try("get a new token with POST /tokens")
}

var errBadJWT = invalid("Invalid or expired JWT")

// verify checks a token's signature, once, and then that its key is still published.
func (s *Service) verify(ctx context.Context, text string) (*claims, error) {
	keys, err := s.keys(ctx)
	if err != nil {
		return nil, err
	}
	find := func(id string) int {
		return slices.IndexFunc(keys, func(k *signingKey) bool { return k.JWK.KeyID == id && k.published() })
	}
	if len(text) > maxTokenBytes {
		return nil, errBadJWT
	}
	c, err := s.verified.Get(sha256.Sum256([]byte(text)), func() (*claims, error) {
		token, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.ES256})
		if err != nil {
			return nil, errBadJWT
		}
		c := &claims{keyID: token.Headers[0].KeyID}
		if i := find(c.keyID); i < 0 || token.Claims(keys[i].JWK.Public(), c) != nil {
			return nil, errBadJWT
		}
		return c, nil
	})
	if err != nil || find(c.keyID) < 0 || c.Issuer != s.Issuer {
		return nil, errBadJWT
	}
	return c, nil
}

// reasons has the words in which apps expect each of the grant service's refusals.
var reasons = map[grant.Reason]string{
	grant.TokenUnknown:            "Token not found",
	grant.TokenRevoked:            "Token has been revoked",
	grant.TokenExpired:            errBadJWT.Error(),
	grant.GrantUnknown:            "Associated grant not found",
	grant.StatusIs(grant.Revoked): "Token has been revoked",
	grant.StatusIs(grant.Pending): "Grant status is 'pending'",
	grant.StatusIs(grant.Denied):  "Grant status is 'denied'",
	grant.StatusIs(grant.Expired): "Associated grant has expired",
}

// check returns the claims and the pass of a token that is genuine and still live.
func (s *Service) check(ctx context.Context, text string) (*claims, grant.Pass, error) {
	c, err := s.verify(ctx, text)
	if err != nil {
		return nil, grant.Pass{}, err
	}
	if c.ID == "" || c.GrantID == "" {
		return nil, grant.Pass{}, invalid("JWT missing required claims")
	}
	pass, err := s.Grants.Check(ctx, c.ID)
	ended, hasEnded := errors.AsType[*grant.Ended](err)
	if !time.Now().Before(c.Expiry.Time()) {
		// Apps are told that the JWT has expired, whatever else has happened to its grant.
		expired := &grant.Ended{Reason: grant.TokenExpired, Grant: pass.Grant, Shown: errBadJWT}
		if hasEnded {
			expired.Grant = ended.Grant
		}
		return nil, grant.Pass{}, expired
	}
	if hasEnded {
		ended.Shown = invalid(reasons[ended.Reason])
	}
	return c, pass, err
}

// Inspect returns the grant of a token that is valid. It does not ask for the keys of a bound one.
func (s *Service) Inspect(ctx context.Context, text string) (grant.View, error) {
	_, pass, err := s.check(ctx, text)
	if err != nil {
		return grant.View{}, err
	}
	return s.peek(ctx, pass.Grant.ID)
}

// Authenticate returns the pass for a token whose holder has proved the keys to which it is bound.
func (s *Service) Authenticate(ctx context.Context, text string, proof Proof) (grant.Pass, error) {
	c, pass, err := s.check(ctx, text)
	if err != nil {
		return pass, err
	}
	if c.Binding.Key == "" {
		proof.DPoP = nil
	} else if proof.AsBearer {
		return grant.Pass{}, badProof("the token is bound to a key, so it goes in Authorization: DPoP")
	}
	_, err = s.prove(proof, text, c.Binding)
	return pass, err
}
