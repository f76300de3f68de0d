package vault

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

var (
	theOperator = identity.Actor{ID: identity.OperatorID}
	ann         = identity.Actor{ID: "ann", Role: identity.Requester}
)

const firstSecret = "sk-first-made-up-secret"

// fixture is a vault whose helpers fail the test on an unexpected error.
type fixture struct {
	*Vault
	t *testing.T
}

func newFixture(t *testing.T, db *store.DB) fixture {
	f := fixture{t: t}
	keys, err := seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)})
	f.ok(err)
	log, err := audit.Open(t.Context(), db, keys)
	f.ok(err)
	t.Cleanup(func() { _ = log.Close() })
	f.Vault = New(db, keys, log, func(_ catalog.Auth, secret string) error {
		if strings.Contains(secret, " ") {
			return fault.Invalid("the secret does not fit")
		}
		return nil
	})
	return f
}

func (f fixture) ok(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f fixture) refused(what string, err error, code fault.Code) {
	f.t.Helper()
	if !fault.Is(err, code) {
		f.t.Errorf("%s: got %v, want %s", what, err, code)
	}
}

func quoted(text string) json.RawMessage { return fmt.Appendf(nil, "%q", text) }

func (f fixture) create(actor identity.Actor, in Input) *Credential {
	f.t.Helper()
	in.Secret = quoted(firstSecret)
	c, err := f.Create(f.t.Context(), actor, in)
	f.ok(err)
	return c
}

func (f fixture) update(id string, in Input) *Credential {
	f.t.Helper()
	c, err := f.Update(f.t.Context(), theOperator, id, in)
	f.ok(err)
	return c
}

func TestACredentialBelongsToItsOwnerAndNeverShowsItsSecret(t *testing.T) {
	f, ctx := newFixture(t, storetest.Open(t, "")), t.Context()
	f.create(theOperator, Input{ID: "openai"})
	_, err := f.Get(ctx, ann.ID, "openai")
	f.refused("reading another owner's", err, fault.CredentialNotFound)
	f.refused("deleting another owner's", f.Delete(ctx, ann, "openai"), fault.CredentialNotFound)
	f.create(ann, Input{ID: "openai"})
	_, err = f.Create(ctx, ann, Input{ID: "openai", Secret: quoted("another")})
	f.refused("the same id again", err, fault.Conflict)

	c, err := f.Get(ctx, ann.ID, "openai")
	f.ok(err)
	if c.Owner != ann.ID || c.Secret() != firstSecret || !c.Reaches("api.openai.com") || c.Reaches("example.com") {
		t.Errorf("got %+v", c)
	}
	encoded, err := json.Marshal(c)
	f.ok(err)
	shown := fmt.Sprintf("%s %v %+v %#v", encoded, c, *c, *c)
	f.ok(f.log.Export(ctx, theOperator, audit.Filter{}, func(line string) error {
		shown += line
		return nil
	}))
	if strings.Contains(shown, firstSecret) {
		t.Errorf("the secret is in %s", shown)
	}
}

func TestCreateRefusesBadInputAndStoresNothing(t *testing.T) {
	f, secret := newFixture(t, storetest.Open(t, "")), quoted(firstSecret)
	for what, in := range map[string]Input{
		"no secret":                        {ID: "openai"},
		"a blank secret":                   {ID: "openai", Secret: quoted(" \n")},
		"a number as the secret":           {ID: "openai", Secret: json.RawMessage("5")},
		"a secret that does not fit":       {ID: "openai", Secret: quoted("two words")},
		"a space in the id":                {ID: "my key", Provider: "openai", Secret: secret},
		"an unknown provider with no auth": {ID: "mine", Hosts: []string{"api.example.com"}, Secret: secret},
		"an empty list of hosts":           {ID: "openai", Hosts: []string{}, Secret: secret},
		"a group without a workspace":      {ID: "openai", GroupID: new("g"), Secret: secret},
	} {
		_, err := f.Create(t.Context(), theOperator, in)
		f.refused(what, err, fault.InvalidRequest)
	}
	_, err := f.Create(t.Context(), theOperator, Input{ID: "openai", Secret: quoted(strings.Repeat("x", MaxSecretBytes+1))})
	f.refused("a huge secret", err, fault.TooLarge)
	_, err = f.Create(t.Context(), identity.Actor{ID: "bob", Role: identity.Builder}, Input{ID: "openai", Secret: secret})
	f.refused("a builder", err, fault.PolicyViolation)
	if all, err := f.List(t.Context(), theOperator); err != nil || len(all) != 0 {
		t.Errorf("stored %v, %v", all, err)
	}
}

func TestRedirectingASecretNeedsTheSecretAgain(t *testing.T) {
	f, ctx := newFixture(t, storetest.Open(t, "")), t.Context()
	first, elsewhere := f.create(theOperator, Input{ID: "openai"}), []string{"example.com"}
	for what, in := range map[string]Input{
		"new hosts": {Hosts: elsewhere}, "new auth": {Auth: &catalog.Auth{Type: "query"}}, "a new provider": {Provider: "anthropic"}, "a new id": {ID: "other"},
	} {
		_, err := f.Update(ctx, theOperator, "openai", in)
		f.refused(what, err, fault.InvalidRequest)
	}
	if c := f.update("openai", Input{WorkspaceID: new("w")}); c.Revision() != first.Revision() || c.Secret() != firstSecret {
		t.Error("a change of scope changed the secret")
	}
	if c := f.update("openai", Input{Hosts: elsewhere, Secret: quoted("second\r\n")}); c.Secret() != "second" || !c.Reaches("example.com") || c.Reaches("api.openai.com") {
		t.Errorf("got %+v", c)
	}
	_, err := f.Update(ctx, theOperator, "openai", Input{Secret: quoted("third"), IfRevision: first.Revision()})
	f.refused("an update of an old revision", err, fault.Conflict)
}

func TestChooseFollowsScopesAndEveryChange(t *testing.T) {
	f, ctx := newFixture(t, storetest.Open(t, "")), t.Context()
	want := func(id string, caller Scope, outcome string) {
		t.Helper()
		got := ""
		if c, err := f.Choose(ctx, theOperator.ID, "openai", id, caller); err != nil {
			got = string(fault.From(err).Code)
		} else {
			got = c.ID
		}
		if got != outcome {
			t.Errorf("choosing %q in %+v: got %s, want %s", id, caller, got, outcome)
		}
	}
	anywhere, inGroup := Scope{}, Scope{WorkspaceID: "w", GroupID: "g"}
	want("", anywhere, "credential_not_found")
	f.create(theOperator, Input{ID: "team", Provider: "openai", WorkspaceID: new("w"), GroupID: new("g")})
	want("", inGroup, "team")
	want("", Scope{WorkspaceID: "w"}, "credential_not_found")
	want("team", anywhere, "credential_not_found")
	f.create(theOperator, Input{ID: "global", Provider: "openai"})
	want("", anywhere, "global")
	want("", inGroup, "credential_ambiguous")
	want("global", inGroup, "global")
	f.update("global", Input{Disabled: new(true)})
	want("", inGroup, "team")
	want("", anywhere, "policy_violation")
	want("global", anywhere, "policy_violation")
	f.ok(f.Delete(ctx, theOperator, "team"))
	want("team", inGroup, "credential_not_found")
	f.create(theOperator, Input{ID: "anthropic"})
	want("anthropic", anywhere, "policy_violation")
}

func TestAnEditedRowDoesNotOpenButCanBeDeleted(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		for _, edit := range []struct{ set, owner, id string }{
			{`owner = 'ann'`, "ann", "key"}, {`id = 'other'`, theOperator.ID, "other"}, {`provider = 'anthropic'`, theOperator.ID, "key"},
		} {
			f, ctx := newFixture(t, db), t.Context()
			f.create(theOperator, Input{ID: "key", Provider: "openai"})
			f.ok(db.Write(ctx, store.Written, func(tx *store.Tx) error { return tx.Exec(`UPDATE credentials SET ` + edit.set) }))
			if _, err := f.Get(ctx, edit.owner, edit.id); err == nil || fault.Is(err, fault.CredentialNotFound) {
				t.Errorf("after %s: got %v", edit.set, err)
			}
			f.ok(f.Delete(ctx, identity.Actor{ID: edit.owner}, edit.id))
			_, err := f.Get(ctx, edit.owner, edit.id)
			f.refused("after the deletion", err, fault.CredentialNotFound)
			f.ok(f.log.Close())
		}
	})
}

func TestAnOperatorSecretFromCreationToRevocation(t *testing.T) {
	f, ctx := newFixture(t, storetest.Open(t, "")), t.Context()
	in := SecretInput{Name: new("hook"), Aliases: &[]string{"webhook"}, Value: quoted("one")}
	_, err := f.CreateSecret(ctx, ann, in)
	f.refused("a person creates one", err, fault.PolicyViolation)
	made, err := f.CreateSecret(ctx, theOperator, in)
	f.ok(err)
	_, _, err = f.Secret(ctx, ann, "hook")
	f.refused("a person reads one", err, fault.PolicyViolation)
	_, err = f.CreateSecret(ctx, theOperator, SecretInput{Name: new("webhook"), Value: quoted("x")})
	f.refused("a name that is another's alias", err, fault.Conflict)
	_, err = f.UpdateSecret(ctx, theOperator, "hook", SecretInput{Value: quoted("x")})
	f.refused("a value in an update", err, fault.InvalidRequest)

	_, err = f.RotateSecret(ctx, theOperator, "hook", quoted("two"))
	f.ok(err)
	if s, value, err := f.Secret(ctx, theOperator, "webhook"); err != nil || value != "two" || s.ValueVersion != 2 {
		t.Errorf("after a rotation: %+v, %v", s, err)
	}

	in.WorkspaceID = new("w")
	scoped, err := f.CreateSecret(ctx, theOperator, in)
	f.ok(err)
	_, _, err = f.Secret(ctx, theOperator, "hook")
	f.refused("a name in two scopes", err, fault.Conflict)

	_, err = f.RevokeSecret(ctx, theOperator, made.ID)
	f.ok(err)
	if s, value, err := f.Secret(ctx, theOperator, made.ID); err != nil || value != "" || s.RevokedAtMs == nil {
		t.Errorf("after the revocation: %+v, %v", s, err)
	}
	if s, _, err := f.Secret(ctx, theOperator, "hook"); err != nil || s.ID != scoped.ID {
		t.Errorf("the name leads to %+v, %v", s, err)
	}
	_, err = f.RotateSecret(ctx, theOperator, made.ID, quoted("three"))
	f.refused("rotating a revoked secret", err, fault.Conflict)
}
