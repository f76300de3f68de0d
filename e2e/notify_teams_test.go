package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/outside/entra/entratest"
)

const teamsService = "https://" + teamsHost + "/teams/"

// teamsOffice has a record that every approver may decide on.
type teamsOffice struct {
	*broker
	*channelFakes
	entra  *entratest.Fake
	record string
}

func startWithTeams(t *testing.T, flags ...string) teamsOffice {
	b, entra := startWithEntra(t, append(flags, "--teams-app-id", botID, "--teams-tenant", entratest.Tenant)...)
	b.operatorSecret("teams-client-secret", botSecret)
	asks, decides := object{"type": "ROLE", "value": "REQUESTER"}, object{"type": "ROLE", "value": "APPROVER"}
	permissions := []object{{"principal": asks, "level": "VIEWER"}, {"principal": decides, "level": "VIEWER"}}
	folder := b.operate("POST", "/api/folders", object{"name": "Ops", "permissions": permissions}).wantStatus(201).get("id").Str
	record := b.operate("POST", "/api/records", object{"name": "Database", "folderId": folder, "sensitivity": "MEDIUM", "source": object{"type": "vault", "secret": "hunter2-hunter2"}}).wantStatus(201).get("id").Str
	b.operate("POST", "/api/records/"+record+"/authorities", object{"kind": "APPROVER", "principal": decides}).wantStatus(201)
	return teamsOffice{b, b.fakeChannels(entratest.Tenant, entra.ServeHTTP), entra, record}
}

// hire returns someone who has logged in with Entra ID, and their object id.
func (o teamsOffice) hire(email, role string) (seat, string) {
	s, objectID := o.seat(email, role), o.entra.Add(entratest.User{PrincipalName: email})
	equal(o.t, "who logged in", o.logInByEntra(o.entra, objectID, nil), s.id)
	return s, objectID
}

func (o teamsOffice) requestBy(s seat, why string) string {
	return s.want(201, "POST /api/requests", object{"recordId": o.record, "justification": why, "durationMinutes": 30}).get("id").Str
}

func teamsToken(kid string, key *rsa.PrivateKey, changes object) string {
	claims := jwt.MapClaims{"iss": "https://api.botframework.com", "aud": botID, "exp": time.Now().Add(time.Hour).Unix(), "serviceurl": teamsService}
	maps.Copy(claims, changes)
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = kid
	return must(token.SignedString(key))
}

// proofOn returns the proof that one of a card's buttons carries.
func proofOn(card gjson.Result, verb string) string {
	return card.Get(`actions.#(verb=="` + verb + `").data.proof`).Str
}

func teamsClick(objectID, verb, trigger, requestID, proof string) object {
	return object{
		"type": "invoke", "name": "adaptiveCard/action", "channelId": "msteams", "serviceUrl": teamsService,
		"from": object{"id": "29:1", "aadObjectId": objectID}, "channelData": object{"tenant": object{"id": entratest.Tenant}},
		"value": object{"trigger": trigger, "action": object{"type": "Action.Execute", "verb": verb, "data": object{"requestId": requestID, "proof": proof}}},
	}
}

func TestNotifyTeamsClicksAreVerifiedAndAuthorisedAgain(t *testing.T) {
	o := startWithTeams(t, "--notify-slack")
	o.operatorSecret("slack-webhook-url", "https://"+slackHost+hookPath)
	ann, hers := o.hire("ann@example.com", "APPROVER")
	bob, his := o.hire("bob@example.com", "APPROVER")
	id := o.requestBy(bob, "<!channel> & [pay](https://evil.example)")
	status := func() string { return bob.want(200, "GET /api/requests/"+id, nil).get("status").Str }
	waiting := status()

	card := o.await(t, hers, 1)
	equal(t, "buttons", card.Get("actions.#.[verb,data.requestId]").Raw, `[["approve","`+id+`"],["deny","`+id+`"],[]]`)
	equal(t, "his words are not Markdown", strings.Contains(card.Get(`body.1.inlines.#(type=="TextRun").text`).Str, "[pay]"), true)
	contains(t, o.await(t, slackHost, 1).Get(`blocks.#(text.type=="plain_text").text.text`).Str, "&lt;!channel&gt; &amp; ")

	good := teamsToken("teams", botKey(), nil)
	for what, token := range map[string]string{
		"none": "", "another signer": teamsToken("teams", must(rsa.GenerateKey(rand.Reader, 2048)), nil),
		"a key of another channel": teamsToken("web", botKey(), nil), "an unknown key": teamsToken("new", botKey(), nil),
		"another bot": teamsToken("teams", botKey(), object{"aud": uuid.NewString()}), "another issuer": teamsToken("teams", botKey(), object{"iss": "https://example.com"}),
		"expired":         teamsToken("teams", botKey(), object{"exp": time.Now().Add(-6 * time.Minute).Unix()}),
		"another service": teamsToken("teams", botKey(), object{"serviceurl": "https://example.com/"}),
	} {
		equal(t, "the token: "+what, o.do("POST", "/teams/messages", token, teamsClick(hers, "approve", "manual", id, proofOn(card, "approve"))).StatusCode, 403)
	}
	for field, value := range (object{"channelId": "webchat", "channelData": object{"tenant": object{"id": uuid.NewString()}}}) {
		changed := teamsClick(hers, "approve", "manual", id, proofOn(card, "approve"))
		changed[field] = value
		equal(t, "another "+field, o.do("POST", "/teams/messages", good, changed).StatusCode, 403)
	}
	click := func(who, verb, trigger string) string {
		return o.do("POST", "/teams/messages", good, teamsClick(who, verb, trigger, id, proofOn(card, verb))).wantStatus(200).get("value").Str
	}
	_, colleague := o.hire("cy@example.com", "REQUESTER")
	for _, who := range []string{his, colleague, uuid.NewString(), ""} {
		contains(t, click(who, "approve", "manual"), "Nothing was changed")
	}
	contains(t, click(hers, "approve", "automatic"), "Nothing was changed")
	equal(t, "after all those", status(), waiting)
	equal(t, "fetches of the keys", len(o.took("keys")), 1)

	contains(t, click(hers, "approve", "manual"), "approval is recorded")
	contains(t, click(hers, "approve", "manual"), "Nothing was changed")
	bob.want(200, "POST /api/requests/"+id+"/claim", nil)
	equal(t, "his own card's buttons", o.await(t, his, 1).Get("actions.#.type").Raw, `["Action.OpenUrl"]`)
	bob.want(200, "POST /api/requests/"+id+"/renew", object{"justification": "it takes longer"})
	contains(t, click(hers, "approve", "manual"), "a renewal waits")
	equal(t, "after a click on the old card", status(), "RENEWAL_PENDING")

	id = o.requestBy(ann, "for the quarterly report")
	eventually(t, "his card for her request", func() bool {
		card = o.await(t, his, len(o.took(his)))
		return card.Get("actions.0.data.requestId").Str == id
	})
	contains(t, click(his, "deny", "manual"), "You denied")
	equal(t, "hers", ann.want(200, "GET /api/requests/"+id, nil).get("status").Str, "DENIED")
	o.await(t, hers, 3)
	equal(t, "chats opened", len(o.took("chats")), 2)
	lacks(t, o.log(), botSecret, botToken, good)
}

func TestNotifyTeamsTokenAloneCannotClickForAnyone(t *testing.T) {
	o := startWithTeams(t)
	_, hers := o.hire("ann@example.com", "APPROVER")
	cat, cats := o.hire("cat@example.com", "APPROVER")
	bob := o.seat("bob@example.com", "REQUESTER")
	id := o.requestBy(bob, "to mend the index")
	herCard, catsCard := o.await(t, hers, 1), o.await(t, cats, 1)
	token := teamsToken("teams", botKey(), nil)
	click := func(who, requestID, proof string) string {
		return o.do("POST", "/teams/messages", token, teamsClick(who, "approve", "manual", requestID, proof)).wantStatus(200).get("value").Str
	}
	for _, proof := range []string{"", "made-up", proofOn(herCard, "deny"), proofOn(catsCard, "approve")} {
		contains(t, click(hers, id, proof), "not on a card")
	}
	contains(t, click(hers, o.requestBy(o.seat("dan@example.com", "REQUESTER"), "for another reason"), proofOn(herCard, "approve")), "not on a card")

	o.operate("PATCH", "/api/users/"+cat.id, object{"role": "REQUESTER"}).wantStatus(200)
	contains(t, click(cats, id, proofOn(catsCard, "approve")), "Nothing was changed")
	equal(t, "after all those", bob.want(200, "GET /api/requests/"+id, nil).get("status").Str, "PENDING")
	contains(t, click(hers, id, proofOn(herCard, "approve")), "approval is recorded")
}

func TestNotifyTeamsRetriesOnlyWhatCanBeMended(t *testing.T) {
	o := startWithTeams(t)
	refuse := func(email string, status int, body string) string {
		_, objectID := o.hire(email, "APPROVER")
		o.fail(teamsHost+chatPath(objectID), func(w http.ResponseWriter, r *http.Request) {
			o.fail(r.Host+r.URL.Path, nil)
			fakeJSON(w, status, body)
		})
		return objectID
	}
	final := []string{
		refuse("a@example.com", 403, `{"error":{"code":"ConversationBlockedByUser"}}`),
		refuse("b@example.com", 403, `{"errorCode":209,"message":"{\"subCode\":\"MessageWritesBlocked\"}"}`),
		refuse("c@example.com", 413, `{"error":{"code":"MessageSizeTooBig"}}`),
	}
	passing := []string{refuse("d@example.com", 429, `{}`), refuse("e@example.com", 502, `{}`), refuse("f@example.com", 401, `{}`)}
	o.seat("not-in-entra@example.com", "APPROVER")
	o.requestBy(o.seat("bob@example.com", "REQUESTER"), "to mend the index")
	for _, objectID := range passing {
		o.await(t, objectID, 1)
	}
	equal(t, "given up", strings.Count(o.log(), `"willRetry":false`), len(final))
	equal(t, "chats opened", len(o.took("chats")), len(final)+len(passing))
	for _, objectID := range final {
		equal(t, "cards after a final refusal", len(o.took(objectID)), 0)
	}
}
