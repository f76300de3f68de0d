package login

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"io"
	"net/http"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

const (
	maxFormBytes = 64 << 10
	// These are the purposes under which attempts are sealed. A registration's purpose is registering followed by its invitation.
	asserting, registering = "passkey", "passkey for "
)

//go:embed passkey.js
var script string

func serveScript(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = io.WriteString(w, script) // This fails only if the caller has left.
}

var crossOrigin = http.NewCrossOriginProtection()

// ownForm parses a form and passes it on, unless another site's page posted it.
func ownForm(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, maxFormBytes)
		switch {
		case crossOrigin.Check(r) != nil:
			wire.Error(w, fault.Policy("another site's page may not log anyone in").Try("open /login"))
		case r.ParseForm() != nil:
			wire.Error(w, fault.Invalid("the form is too large or not valid").Try("open /login"))
		default:
			handle(w, r)
		}
	}
}

// options serves the first step of using or making a passkey. Its answer is what the script hands to the browser's WebAuthn API.
func options(begin func(http.ResponseWriter, *http.Request) (any, error)) http.HandlerFunc {
	return ownForm(func(w http.ResponseWriter, r *http.Request) {
		if answer, err := begin(w, r); err != nil {
			wire.Error(w, err)
		} else {
			wire.JSON(w, http.StatusOK, answer)
		}
	})
}

// form serves the second step of using or making a passkey, which ends in a log-in.
func (l *Login) form(finish func(http.ResponseWriter, *http.Request) (userID string, _ error)) http.HandlerFunc {
	return ownForm(func(w http.ResponseWriter, r *http.Request) {
		userID, err := finish(w, r)
		l.end(w, r, userID, r.PostForm.Get("next"), err)
	})
}

func (l *Login) relyingParty() (*webauthn.WebAuthn, error) {
	party, err := webauthn.New(&webauthn.Config{
		RPID: l.PublicURL.Hostname(), RPDisplayName: "keyvalet", RPOrigins: []string{l.PublicURL.String()},
		AuthenticatorSelection: protocol.AuthenticatorSelection{
			RequireResidentKey: new(true), ResidentKey: protocol.ResidentKeyRequirementRequired, UserVerification: protocol.VerificationRequired,
		},
	})
	if err != nil {
		return nil, fault.Policy("passkeys cannot be used at %s", l.PublicURL).Try("the operator gives --public-url a host name")
	}
	return party, nil
}

// holder is a person as the WebAuthn library sees them.
type holder struct {
	people.User
	credentials []webauthn.Credential
}

func (h *holder) WebAuthnID() []byte                         { return []byte(h.ID) }
func (h *holder) WebAuthnName() string                       { return h.Email }
func (h *holder) WebAuthnDisplayName() string                { return cmp.Or(h.Name, h.Email) }
func (h *holder) WebAuthnCredentials() []webauthn.Credential { return h.credentials }

func (l *Login) holder(ctx context.Context, userID string) (*holder, error) {
	user, passkeys, err := l.People.Passkeys(ctx, userID)
	if err != nil {
		return nil, err
	}
	h := &holder{user, make([]webauthn.Credential, len(passkeys))}
	for i, p := range passkeys {
		if err := json.Unmarshal(p.Data, &h.credentials[i]); err != nil {
			return nil, err
		}
	}
	return h, nil
}

func (l *Login) invited(ctx context.Context, invitation string) (*holder, error) {
	actor, err := l.People.Authenticate(ctx, people.Invitation, invitation)
	if err != nil {
		return nil, err
	}
	return l.holder(ctx, actor.ID)
}

func (l *Login) beginRegistration(w http.ResponseWriter, r *http.Request) (any, error) {
	invitation := r.PostForm.Get("invitation")
	party, errParty := l.relyingParty()
	h, err := l.invited(r.Context(), invitation)
	if err := cmp.Or(errParty, err); err != nil {
		return nil, err
	}
	creation, session, err := party.BeginRegistration(h, webauthn.WithExclusions(webauthn.Credentials(h.credentials).CredentialDescriptors()))
	if err != nil {
		return nil, err
	}
	return creation, remember(l, w, registering+invitation, session)
}

// finishRegistration uses up the invitation, and with it the challenge.
func (l *Login) finishRegistration(w http.ResponseWriter, r *http.Request) (string, error) {
	invitation := r.PostForm.Get("invitation")
	a, errAttempt := recall[webauthn.SessionData](l, w, r, registering+invitation)
	party, errParty := l.relyingParty()
	response, errResponse := protocol.ParseCredentialCreationResponseBytes([]byte(r.PostForm.Get("credential")))
	if err := cmp.Or(errAttempt, errParty, errResponse); err != nil {
		return "", err
	}
	h, err := l.invited(r.Context(), invitation)
	if err != nil {
		return "", asDenial(err)
	}
	credential, err := party.CreateCredential(h, a.Data, response)
	if err != nil {
		return "", err
	}
	data, err := json.Marshal(credential)
	if err != nil {
		return "", err
	}
	userID, err := l.People.AddPasskey(r.Context(), invitation, credential.ID, data)
	return userID, asDenial(err)
}

func (l *Login) beginAssertion(w http.ResponseWriter, _ *http.Request) (any, error) {
	party, err := l.relyingParty()
	if err != nil {
		return nil, err
	}
	assertion, session, err := party.BeginDiscoverableLogin()
	if err != nil {
		return nil, err
	}
	return assertion, remember(l, w, asserting, session)
}

func (l *Login) finishAssertion(w http.ResponseWriter, r *http.Request) (string, error) {
	a, errAttempt := recall[webauthn.SessionData](l, w, r, asserting)
	party, errParty := l.relyingParty()
	response, errResponse := protocol.ParseCredentialRequestResponseBytes([]byte(r.PostForm.Get("credential")))
	if err := cmp.Or(errAttempt, errParty, errResponse); err != nil {
		return "", err
	}
	h, err := l.holder(r.Context(), string(response.Response.UserHandle))
	if err != nil {
		return "", asDenial(err)
	}
	credential, err := party.ValidateDiscoverableLogin(func(_, _ []byte) (webauthn.User, error) { return h, nil }, a.Data, response)
	if err != nil {
		return "", err
	}
	return h.ID, asDenial(l.use(r.Context(), h.ID, credential, a.Began))
}

// use records that a passkey has answered the challenge that was made at the given time.
func (l *Login) use(ctx context.Context, userID string, credential *webauthn.Credential, challenged time.Time) error {
	if credential.Authenticator.CloneWarning {
		return fault.Invalid("the passkey's counter did not rise, so it may have been copied").Try("use another passkey, and tell an admin")
	}
	data, err := json.Marshal(credential)
	if err != nil {
		return err
	}
	return l.People.UsePasskey(ctx, userID, credential.ID, data, challenged)
}
