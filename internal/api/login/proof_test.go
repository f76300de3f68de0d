package login

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/url"
	"slices"
	"testing"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
	"github.com/go-webauthn/webauthn/webauthn"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// assertion is the answer of a passkey whose id is also the seed of its key.
func assertion(id []byte, options json.RawMessage, flags protocol.AuthenticatorFlags) json.RawMessage {
	client := must(json.Marshal(map[string]string{"type": "webauthn.get", "challenge": gjson.GetBytes(options, "publicKey.challenge").Str, "origin": "https://broker.example"}))
	party, clientSum := sha256.Sum256([]byte("broker.example")), sha256.Sum256(client)
	data, encode := append(party[:], byte(flags), 0, 0, 0, 0), base64.RawURLEncoding.EncodeToString
	return must(json.Marshal(map[string]any{"id": encode(id), "rawId": encode(id), "type": "public-key", "response": map[string]string{
		"clientDataJSON": encode(client), "authenticatorData": encode(data), "signature": encode(ed25519.Sign(ed25519.NewKeyFromSeed(id), slices.Concat(data, clientSum[:]))),
	}}))
}

func TestAProofTakesOnlyTheNamedPasskeyOnce(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx := t.Context()
		keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
		log := must(audit.Open(ctx, db, keys))
		defer log.Close()
		l := &Login{People: people.New(db, keys, log, nil), PublicURL: must(url.Parse("https://broker.example"))}
		ann := must(l.People.Create(ctx, identity.Actor{ID: identity.OperatorID}, people.Input{Email: "ann@example.com"})).ID
		named, other := slices.Repeat([]byte{1}, 32), slices.Repeat([]byte{2}, 32)
		for _, id := range [][]byte{named, other} {
			public := must(webauthncbor.Marshal(map[int]any{1: 1, 3: -8, -1: 6, -2: []byte(ed25519.NewKeyFromSeed(id)[32:])})) // COSE's EdDSA
			invitation := must(l.People.Invite(ctx, identity.Actor{ID: ann}, ann)).Text
			must(l.People.AddPasskey(ctx, invitation, id, must(json.Marshal(webauthn.Credential{ID: id, PublicKey: public}))))
		}
		if _, _, err := l.BeginProof(ctx, ann, nil); err == nil {
			t.Error("a proof began with no passkey named")
		}
		earlier, _, _ := l.BeginProof(ctx, ann, [][]byte{named})
		options, session, err := l.BeginProof(ctx, ann, [][]byte{named})
		must(0, err)
		verified := protocol.FlagUserPresent | protocol.FlagUserVerified
		for _, step := range []struct {
			what     string
			response json.RawMessage
			passes   bool
		}{
			{"her other passkey", assertion(other, options, verified), false},
			{"another challenge", assertion(named, earlier, verified), false},
			{"no PIN or fingerprint", assertion(named, options, protocol.FlagUserPresent), false},
			{"the named passkey", assertion(named, options, verified), true},
			{"the same again", assertion(named, options, verified), false},
		} {
			if err := l.FinishProof(ctx, ann, session, step.response); (err == nil) != step.passes {
				t.Errorf("%s: %v", step.what, err)
			}
		}
	})
}
