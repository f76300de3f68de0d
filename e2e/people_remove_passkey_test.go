package e2e

import (
	"encoding/hex"
	"testing"
)

func TestPeopleRemoveOnePasskey(t *testing.T) {
	b := start(t)
	operator, ann, bob := seat{b, "operator", operatorToken}, b.seat("ann@example.com", "REQUESTER"), b.seat("bob@example.com", "REQUESTER")
	given, own, path := b.softPasskey(), b.softPasskey(), "/api/users/"+ann.id+"/passkeys"
	equal(t, "the operator's invitation", b.ending(given.register(operator.invitation(ann.id))), ann.id)
	equal(t, "her own", b.ending(own.register(ann.invitation(ann.id))), ann.id)
	equal(t, "which she added", ann.want(200, "GET "+path, nil).get("#.selfAdded").Raw, "[false,true]")
	contains(t, b.cli("user", "passkeys", "ann@example.com"), hex.EncodeToString(own.id))

	bob.want(404, "DELETE "+path+"/"+hex.EncodeToString(own.id), nil)
	ann.want(403, "DELETE "+path+"/"+hex.EncodeToString(given.id), nil)
	b.cli("user", "remove-passkey", "ann@example.com", hex.EncodeToString(own.id))
	ann.want(401, "GET "+path, nil)
	equal(t, "the removed one", b.ending(own.assert()), "failed")
	equal(t, "the other", b.ending(given.assert()), ann.id)
	operator.want(403, "DELETE "+path+"/"+hex.EncodeToString(given.id), nil)
}

func TestPeopleLogInStepsAreLimitedByAddress(t *testing.T) {
	b := start(t)
	for range 240 {
		b.postForm("/login/passkey/options", "").wantStatus(200)
	}
	b.postForm("/login/passkey", "").wantError(429, "rate_limited")
}
