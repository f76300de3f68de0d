package login

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

var errNoProof = fault.Policy("the passkey's answer was not accepted").Try("ask for a new challenge, and answer it with one of the passkeys that it names")

// BeginProof challenges a person to use one of the given passkeys, as a second factor. The options go to the browser.
// The caller keeps the WebAuthn session, and must protect it from being changed.
func (l *Login) BeginProof(ctx context.Context, userID string, passkeyIDs [][]byte) (options, session json.RawMessage, err error) {
	party, errParty := l.relyingParty()
	h, err := l.holder(ctx, userID)
	if err := cmp.Or(errParty, err); err != nil {
		return nil, nil, err
	}
	h.credentials = slices.DeleteFunc(h.credentials, func(c webauthn.Credential) bool {
		return !slices.ContainsFunc(passkeyIDs, func(id []byte) bool { return bytes.Equal(id, c.ID) })
	})
	if len(h.credentials) == 0 {
		return nil, nil, fault.Policy("this person has no passkey that counts as a second factor").Try("ask an admin")
	}
	assertion, data, err := party.BeginLogin(h)
	if err != nil {
		return nil, nil, err
	}
	options, errOptions := json.Marshal(assertion)
	session, err = json.Marshal(attempt[*webauthn.SessionData]{time.Now(), data})
	return options, session, cmp.Or(errOptions, err)
}

// FinishProof checks the browser's response to BeginProof's challenge, which works once. It must not run inside a transaction.
func (l *Login) FinishProof(ctx context.Context, userID string, session, response json.RawMessage) error {
	party, errParty := l.relyingParty()
	h, err := l.holder(ctx, userID)
	if err := cmp.Or(errParty, err); err != nil {
		return err
	}
	var a attempt[webauthn.SessionData]
	parsed, err := protocol.ParseCredentialRequestResponseBytes(response)
	if err != nil || json.Unmarshal(session, &a) != nil || time.Since(a.Began) > attemptLifetime || len(a.Data.AllowedCredentialIDs) == 0 {
		return errNoProof
	}
	credential, err := party.ValidateLogin(h, a.Data, parsed)
	if err != nil {
		return errNoProof
	}
	return l.use(ctx, h.ID, credential, a.Began)
}
