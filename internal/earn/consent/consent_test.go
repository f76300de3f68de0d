package consent

import (
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

var operator = identity.Actor{ID: identity.OperatorID}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// withService runs fn on a fake clock.
func withService(t *testing.T, fn func(*testing.T, *Service)) {
	synctest.Test(t, func(t *testing.T) {
		db := storetest.Open(t, "")
		keys := must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))
		log := must(audit.Open(t.Context(), db, keys))
		t.Cleanup(func() { _ = log.Close() })
		v := vault.New(db, keys, log, func(catalog.Auth, string) error { return nil })
		grants := grant.New(db, keys, log, v, catalog.New(db, keys, log))
		must(v.Create(t.Context(), operator, vault.Input{ID: "openai", Provider: "openai", Secret: json.RawMessage(`"sk-0123456789"`)}))
		desk := approval.New(approval.Config{Log: log, Grants: grants, Notify: notify.New(db, keys, "")})
		fn(t, New(Config{DB: db, Keys: keys, Log: log, Grants: grants, Approvals: desk, Vault: v, Issuer: "https://broker.test", TokenTTL: time.Hour}))
	})
}

func ask(t *testing.T, s *Service, address string) (string, error) {
	_, id, err := s.Ask(t.Context(), grant.App{Name: "Notes", Address: address, Scope: grant.AppScope{Provider: "openai", Capabilities: []string{"chat"}}}, Proof{})
	return id, err
}

func approvedFor(t *testing.T, s *Service, lifetime time.Duration) string {
	id := must(ask(t, s, ""))
	must(s.Approve(t.Context(), operator, id, Approval{ExpiresInSeconds: new(int64(lifetime / time.Second))}))
	return id
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || err.Error() != text {
		t.Errorf("got %v, want %s", err, text)
	}
}

func TestARequestThatNobodyAnswersExpires(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		inTime, late := must(ask(t, s, "")), must(ask(t, s, ""))
		time.Sleep(RequestLifetime - time.Second)
		must(s.Approve(t.Context(), operator, inTime, Approval{}))
		time.Sleep(time.Second)
		must(s.Issue(t.Context(), inTime, Proof{}))
		_, err := s.Approve(t.Context(), operator, late, Approval{})
		wantText(t, err, "Grant is 'expired', must be 'pending'")
		_, err = s.Issue(t.Context(), late, Proof{})
		wantText(t, err, "Grant is 'expired', must be 'approved'")
	})
}

func TestAskingIsLimitedForEachAddressAndMinute(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		for range asksPerAddress {
			must(ask(t, s, "192.0.2.1"))
		}
		if _, err := ask(t, s, "192.0.2.1"); !fault.Is(err, fault.RateLimited) {
			t.Errorf("got %v, want a rate limit", err)
		}
		must(ask(t, s, "192.0.2.2"))
		time.Sleep(time.Minute)
		must(ask(t, s, "192.0.2.1"))
	})
}

func TestSigningKeysRotateOnScheduleAndOverlap(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		id, first := approvedFor(t, s, 2*KeyLifetime), must(s.PublicKeys(t.Context())).Keys[0].KeyID
		time.Sleep(KeyLifetime - time.Minute)
		old := must(s.Issue(t.Context(), id, Proof{}))
		time.Sleep(time.Minute)
		must(s.Issue(t.Context(), id, Proof{}))
		time.Sleep(s.TokenTTL - 2*time.Minute)
		must(s.Inspect(t.Context(), old.Token))
		if n := len(must(s.PublicKeys(t.Context())).Keys); n != 2 {
			t.Errorf("%d keys are published during the overlap", n)
		}
		time.Sleep(time.Hour)
		if keys := must(s.PublicKeys(t.Context())).Keys; len(keys) != 1 || keys[0].KeyID == first {
			t.Error("the old key is still published")
		}
	})
}

func TestAWellSignedTokenStillHasToPassEachCheck(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		issued := must(s.Issue(t.Context(), approvedFor(t, s, time.Minute), Proof{}))
		signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: must(s.signer(t.Context())).JWK}, nil))
		check := func(name string, value any, reason string) {
			t.Helper()
			c := map[string]any{"iss": s.Issuer, "jti": issued.TokenID, "grantId": issued.GrantID, "exp": time.Now().Add(time.Hour).Unix()}
			c[name] = value
			_, err := s.Inspect(t.Context(), must(jwt.Signed(signer).Claims(c).Serialize()))
			wantText(t, err, reason)
		}
		check("iss", "https://other.test", "Invalid or expired JWT")
		check("exp", time.Now().Unix(), "Invalid or expired JWT")
		check("exp", nil, "Invalid or expired JWT")
		check("jti", "", "JWT missing required claims")
		check("grantId", "", "JWT missing required claims")
		check("jti", "other", "Token not found")
		time.Sleep(time.Minute)
		check("iss", s.Issuer, "Associated grant has expired")
	})
}

func TestAProofHoldsForAMinute(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: must(s.signer(t.Context())).JWK}, (&jose.SignerOptions{EmbedJWK: true}).WithType("dpop+jwt")))
		for age, holds := range map[time.Duration]bool{0: true, proofWindow: true, 2 * proofWindow: false, -2 * proofWindow: false} {
			c := map[string]any{"jti": age.String(), "htm": "POST", "htu": "https://broker.test:443/tokens", "iat": time.Now().Add(-age).Unix()}
			_, err := s.prove(Proof{DPoP: []string{must(jwt.Signed(signer).Claims(c).Serialize())}, Method: "POST", URL: s.Issuer + "/tokens"}, "", grant.Binding{})
			if (err == nil) != holds {
				t.Errorf("a proof of age %s: %v", age, err)
			}
		}
	})
}
