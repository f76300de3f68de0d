package e2e

import (
	"net/url"
	"strings"
	"testing"
)

func TestApprovingAnAppNeedsACredentialAndPinsIt(t *testing.T) {
	b := start(t)
	b.up.handle(fakeOpenAI)
	app := b.appAsks(nil)
	contains(t, app.decide("approve", nil).wantStatus(404).get("hint").Str, "keyvalet credential create openai")
	equal(t, "the status after the refusal", app.polled().get("status").Str, "pending")

	b.store("first", "openai", openAIKey)
	token := app.approved().newToken()
	b.store("second", "openai", "sk-test-not-approved-0123456789abcdef")
	b.appChat(token).wantStatus(200)
	equal(t, "the key upstream", b.up.last(t).Header.Get("Authorization"), "Bearer "+openAIKey)
	b.do("POST", "/v/second/v1/chat/completions", token, appHello).wantStatus(403)
}

func TestALeaseEndsWithItsGrant(t *testing.T) {
	l := staffed(start(t))
	record := l.lentCredential()
	for _, revoke := range []func(grantID string){
		func(grantID string) { l.ada.want(200, "POST /api/grants/"+grantID+"/revoke", nil) },
		func(string) { l.operate("PATCH", "/api/users/"+l.ada.id, object{"disabled": true}).wantStatus(200) },
	} {
		request, claimed := l.leased(record)
		issued := l.ann.want(200, "POST "+request+"/issue", claimed)
		grantID := l.ann.moves(request, "renew", "RENEWAL_PENDING").get("grantId").Str
		revoke(grantID)
		equal(t, "the lease", l.ann.want(200, "GET "+request, nil).get("[status,reason]").Raw, `["RELEASED","its grant was revoked"]`)
		l.ann.cannot(409, request, "renew")
		l.cat.cannot(409, request, "approve")
		l.callLent(issued.get("token").Str).wantStatus(401)
	}
}

// lentTo returns a record that lends Ada's credential, with one authority.
func (l lenders) lentTo(kind, value string) (record string) {
	source := object{"type": "credential", "credential": "lent", "capabilities": []string{"openai"}}
	return l.lend("LOW", source, object{"kind": "APPROVER", "principal": object{"type": kind, "value": value}})
}

func TestAnotherAdminCannotAppointALentCredentialsApprovers(t *testing.T) {
	l := staffed(start(t))
	l.lentCredential()
	eve := l.seat("eve@example.com", "ADMIN")
	l.ada.want(200, "PATCH /api/users/"+l.cat.id, object{"groups": []string{"leads"}})
	byGroup, byRole := l.lentTo("GROUP", "leads"), l.lentTo("ROLE", "APPROVER")

	eve.want(200, "PATCH /api/users/"+eve.id, object{"groups": []string{"leads"}})
	eve.want(200, "PATCH /api/users/"+l.bob.id, object{"role": "APPROVER"})
	groupRequest, roleRequest := l.ann.borrow(byGroup, "PENDING"), l.ann.borrow(byRole, "PENDING")
	eve.cannot(403, groupRequest, "approve")
	l.bob.cannot(403, roleRequest, "approve")
	l.cat.moves(groupRequest, "approve", "ISSUED")

	l.ada.want(200, "PATCH /api/records/"+byRole, object{})
	l.bob.moves(roleRequest, "approve", "ISSUED")

	// For a record that lends no credential, every admin's word counts.
	secret := l.secret("LOW", object{"kind": "APPROVER", "principal": object{"type": "GROUP", "value": "night"}})
	eve.want(200, "PATCH /api/users/"+l.dan.id, object{"groups": []string{"night"}})
	l.dan.moves(l.ann.borrow(secret, "PENDING"), "approve", "ISSUED")
}

func TestAnotherAdminCannotTakeAnApproversUnusedAccount(t *testing.T) {
	l := staffed(start(t))
	l.lentCredential()
	eve, invited := l.seat("eve@example.com", "ADMIN"), l.addUser("lead@example.com", "APPROVER")
	request := l.ann.borrow(l.lentTo("EMAIL", "lead@example.com"), "PENDING")
	equal(t, "the account that Eve opened", l.ending(l.softPasskey().register(eve.invitation(invited))), invited)
	opened := seat{l.broker, invited, l.operate("POST", "/api/users/"+invited+"/tokens", nil).wantStatus(201).get("token").Str}
	opened.cannot(403, request, "approve")
	l.ada.moves(request, "approve", "ISSUED")
}

func TestAnotherAdminCannotWidenALentCredentialsAutomaticApproval(t *testing.T) {
	l := staffed(start(t))
	l.rule("access", object{"autoApprove": []string{"LOW"}})
	permissions := append(viewers("ROLE", "REQUESTER"), viewers("GROUP", "platform")...)
	l.ada.want(200, "PATCH /api/folders/"+l.folder, object{"permissions": permissions})
	record, eve := l.lentCredential(), l.seat("eve@example.com", "ADMIN")

	eve.want(200, "PATCH /api/users/"+eve.id, object{"groups": []string{"platform"}})
	eve.moves(eve.borrow(record, "PENDING"), "release", "RELEASED")
	eve.want(200, "PATCH /api/users/"+eve.id, object{"groups": []string{}})
	eve.want(200, "PATCH /api/folders/"+l.folder, object{"permissions": append(permissions, viewers("USER", eve.id)...)})
	request := eve.borrow(record, "PENDING")
	equal(t, "the replay", eve.want(200, "POST "+request+"/replay", nil).get("matches").Bool(), true)
	eve.want(200, "PATCH /api/users/"+l.dan.id, object{"role": "REQUESTER"})
	l.dan.borrow(record, "PENDING")

	l.ann.borrow(record, "ISSUED")
}

func TestConsentToADeviceFlowComesOnlyFromThePageThatNamesTheApp(t *testing.T) {
	d := newDeviceRig(t, "apps", "xai")
	d.app = d.registerApp("http://localhost:3000").server()
	_, code := d.begin()
	// The page's own form, but the page that names the app was never shown.
	lacks(t, d.submitDevice(code, url.Values{"dailyCalls": {"5"}}).wantStatus(409).body, "accounts.x.ai")
	// That page was shown now, but the answer does not come from its form.
	lacks(t, d.postPage("/device", url.Values{"userCode": {code}, "dailyCalls": {"5"}}).wantStatus(409).body, "accounts.x.ai")
	d.up.sawNothing(t)
	contains(t, d.submitDevice(code, url.Values{"dailyCalls": {"5"}}).wantStatus(200).body, "accounts.x.ai")
}

func TestOneUserGetsOnlyHalfOfAnAppsLimits(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	for origin, limits := range map[string]object{"https://rate.example.com": {"rateLimit": 8}, "https://daily.example.com": {"dailyCap": 8}} {
		app := b.registerApp(origin).limit(limits)
		greedy := app.signIn(openAIKey)
		equal(t, "one user's calls to "+origin, b.callsAllowed(12, greedy, app.server()...), 4)
		b.relayModels(app.signIn(openAIKey), app.server()...).wantThrottled("one user")
		equal(t, "the next user's calls to "+origin, b.callsAllowed(12, app.signIn(anotherUsersKey), app.server()...), 4)
	}
}

func TestANewAppInheritsNothingFromOneOfTheSameNameAndOrigin(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	old := b.registerApp("https://app.example.com")
	old.changeOrigin(operatorToken, "approve", old.origin).wantStatus(200)
	token, record := old.signIn(openAIKey), old.firstOrigin().Get("txtRecord").Str
	user := b.whoami(token, old.server()...).wantStatus(200).get("user.id").Str
	b.cli("app", "revoke", old.id)

	app := b.registerApp(old.origin)
	for _, headers := range [][]string{app.server(), app.page(), app.keyedPage()} {
		b.whoami(token, headers...).wantStatus(401)
	}
	fresh := app.signIn(openAIKey)
	b.whoami(fresh, old.server()...).wantStatus(401)
	equal(t, "the user's id is the old one", b.whoami(fresh, app.server()...).wantStatus(200).get("user.id").Str == user, false)
	equal(t, "the origin is approved", app.firstOrigin().Get("approved").Bool(), false)
	equal(t, "the old TXT record proves it", app.firstOrigin().Get("txtRecord").Str == record, false)
}

func TestANewRecordOrFolderInheritsNothingFromOneOfTheSameName(t *testing.T) {
	l := staffed(start(t))
	old := l.secret("LOW", authorityOf("APPROVER", l.cat))
	request, claimed := l.leased(old)
	link := l.issued(request, claimed, "shareUrl")
	l.ada.want(200, "DELETE /api/records/"+old, nil)

	record := l.secret("LOW")
	l.redeemShare(link).wantStatus(410)
	l.ann.want(409, "POST "+request+"/issue", claimed)
	l.cat.cannot(404, l.ann.borrow(record, "REQUIRES_TRIAGE"), "approve")

	l.ada.want(200, "DELETE /api/records/"+record, nil)
	l.ada.want(200, "DELETE /api/folders/"+l.folder, nil)
	l.folder = l.ada.want(201, "POST /api/folders", object{"name": "Network"}).get("id").Str
	l.ann.want(404, "GET /api/records/"+l.secret("LOW"), nil)
}

// Authorities and permissions may name an address, so an address must never pass to another person.
func TestAnEmailAddressNeverPassesToAnotherPerson(t *testing.T) {
	b, provider := startWithOIDC(t)
	ann, bob := b.addUser("ann@example.com", "APPROVER"), b.addUser("bob@example.com", "REQUESTER")
	equal(t, "Ann's first log-in", b.logInByOIDC(provider, "1", "ann@example.com", true), ann)
	equal(t, "another subject with her address", b.logInByOIDC(provider, "2", "ann@example.com", true), "denied")

	b.operate("PATCH", "/api/users/"+ann, object{"disabled": true}).wantStatus(200)
	b.operate("PATCH", "/api/users/"+ann, object{"email": "gone@example.com"}).wantError(400, "invalid_request")
	b.operate("PATCH", "/api/users/"+bob, object{"email": "ann@example.com"}).wantError(400, "invalid_request")
	for _, address := range []string{"ann@example.com", strings.ToUpper("ann@example.com")} {
		b.operate("POST", "/api/users", object{"email": address}).wantError(409, "conflict")
	}
}

func TestOnlyAFailedProofIsAnsweredWithADPoPChallenge(t *testing.T) {
	b := startForApps(t)
	prove := dpopProver(b)
	app := b.appAsks(nil, "DPoP", prove("ES256", "POST", "/grant-requests", "")).approved()
	token := app.newToken("DPoP", prove("ES256", "POST", "/tokens", ""))
	for _, refused := range []answer{app.issue(), b.appChat(token), b.do("POST", "/v/openai/v1/chat/completions", token, appHello)} {
		contains(t, refused.wantStatus(401).Header.Get("WWW-Authenticate"), "invalid_dpop_proof")
	}
	contains(t, b.appChat("wrong").wantStatus(401).Header.Get("WWW-Authenticate"), "Bearer")
}

func TestARecordDoesNotLendANewCredentialOfTheSameName(t *testing.T) {
	l := staffed(start(t))
	record := l.lentCredential()
	request, claimed := l.leased(record)
	token := l.issued(request, claimed, "token")
	l.ada.want(200, "DELETE /aivault/credentials/lent", nil)
	l.ada.want(201, "POST /aivault/credentials", object{"id": "lent", "provider": "openai", "secret": anotherUsersKey})

	equal(t, "the old lease's call was refused", l.callLent(token).StatusCode >= 400, true)
	l.up.sawNothing(t)
	l.cat.moves(l.bob.borrow(record, "PENDING"), "approve", "UNFULFILLABLE")
}
