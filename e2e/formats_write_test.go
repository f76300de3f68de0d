package e2e

import (
	"archive/zip"
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"flag"
	"maps"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/oauth2-proxy/mockoidc"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

var keepFolderOf = flag.String("keep-folder-of", "", "absolute path of the keyvalet binary whose data folder TestKeepAFolder writes")

// unfilledTables hold what lasts for seconds, what only PostgreSQL fills, or a chat id that Teams gives again.
var unfilledTables = []string{"holds", "proofs", "oauth_logins", "changes", "teams_chats"}

// TestKeepAFolder adds a release's format to testdata/formats. Then add its number to TestKeptFoldersOpenWhole.
//
//	go test ./e2e -run TestKeepAFolder -keep-folder-of "$PWD/keyvalet"
func TestKeepAFolder(t *testing.T) {
	if *keepFolderOf == "" {
		t.Skip("it writes test data, and needs -keep-folder-of")
	}
	b := keptBroker(t)
	b.program = *keepFolderOf
	k := fillWithEveryKind(b)
	b.stop()
	db := must(store.Inspect(t.Context(), b.databaseFile(), ""))
	format, _, err := db.Format(t.Context())
	must(0, err)
	must(0, db.Close())
	if _, err := os.Stat(keptPath(format, "zip")); err == nil {
		t.Fatalf("format %d is kept already, and must stay as its release wrote it", format)
	}
	k.save(b, format)
}

// fillWithEveryKind starts a broker from keptBroker, has it store data of every kind, and describes that data.
func fillWithEveryKind(b *broker) *keptFolder {
	oidc := must(mockoidc.Run())
	b.t.Cleanup(func() { _ = oidc.Server.Close() })
	flags, env := b.flags, b.env
	defer func() { b.flags, b.env = flags, env }() // a later start needs neither the log-in provider nor Slack
	b.flags = append(b.flags, "--oidc-issuer", oidc.Issuer(), "--oidc-client-id="+oidc.ClientID, "--allow-upstream", oidc.Addr())
	b.env = append(b.env, "KEYVALET_NOTIFY_SLACK=true")
	k := &keptFolder{Written: time.Now().UTC().Truncate(time.Second), Listed: map[string][]string{}}
	b.start()
	k.addCredentials(b)
	k.addGrants(b)
	k.addPerson(b, oidc)
	k.addAsking(b)
	k.addSignIn(b)
	k.addLeases(b)
	return k
}

func (k *keptFolder) lists(route string, wanted ...string) {
	k.Listed[route] = append(k.Listed[route], wanted...)
}

func (k *keptFolder) addCredentials(b *broker) {
	b.custom("header", object{"type": "header", "headerName": "X-Key", "valueTemplate": "Key {{secret}}"}, "made-up-header")
	b.custom("query", object{"type": "query", "paramName": "key"}, "made-up-query")
	b.custom("basic", object{"type": "basic"}, object{"username": "ann", "password": "made-up-basic"})
	b.cli("key", "rotate") // so that rows lie under two data keys
	b.custom("oauth", object{"type": "oauth2", "tokenEndpoint": oauthTokenURL}, oauthSecret())
	b.custom("signed", object{"type": "aws-sigv4", "service": "execute-api"}, awsSecret())
	b.sellModels(paidModel{input: 12, output: 1000})
	k.Sent = map[string]string{
		"header": "X-Key: Key made-up-header", "query": "?key=made-up-query", "basic": base64.StdEncoding.EncodeToString([]byte("ann:made-up-basic")),
		"oauth": "Bearer access-for-refresh-token-0", "signed": "Credential=" + awsKeyID, "openai": "Bearer " + openAIKey,
	}
	k.lists("/aivault/credentials", slices.Sorted(maps.Keys(k.Sent))...)
	allow := object{"hosts": []string{"header.example.com"}, "methods": []string{"POST"}, "pathPrefixes": []string{"/notes"}}
	b.operate("POST", "/aivault/capabilities", object{"id": "header/notes", "provider": "header", "allow": allow, "policy": object{"maxRequestBodyBytes": 4711}}).wantStatus(201)
	k.lists("/aivault/capabilities/header/notes", "/notes", "4711")
	k.lists("/api/prices", `"flat"`, `"priced"`)
}

func (k *keptFolder) addGrants(b *broker) {
	k.ProxyToken, k.Grant = b.mint(object{"capabilities": []string{"openai/chat"}, "ttlMs": keptLifetime.Milliseconds(), "limits": inCents(500)})
	call := b.do("POST", "/v/openai/v1/chat/completions", k.ProxyToken, appHello).wantStatus(200)
	k.lists("/api/audit", call.requestID())
	k.lists("/api/usage?by=model&since="+k.Written.Format(time.RFC3339), "flat")

	var revoked string
	k.RevokedToken, revoked = b.mint(object{"capabilities": []string{"openai"}, "ttlMs": keptLifetime.Milliseconds()})
	b.operate("POST", "/api/grants/"+revoked+"/revoke", nil).wantStatus(200)
	b.cli("run", "-c", "openai/chat", "--", "true")

	app := b.appAsks(nil)
	app.decide("approve", object{"expiresInSeconds": keptLifetime.Seconds()}).wantStatus(200)
	b.appChat(app.newToken()).wantStatus(200)
	k.Consent = app.whole
	k.lists("/api/grants", k.Grant, revoked, app.id, `"kind":"run"`, `"kind":"consent"`)
}

func (k *keptFolder) addPerson(b *broker, oidc *mockoidc.MockOIDC) {
	b.operatorSecret("oidc-client-secret", oidc.ClientSecret)
	eve := b.seat("eve@example.com", "REQUESTER")
	k.Person, k.PersonalToken = eve.id, eve.token
	eve.want(201, "POST /aivault/credentials", object{"id": "eve-openai", "provider": "openai", "secret": "made-up-key-of-eve"})
	equal(b.t, "who logged in", b.logInByOIDC(oidc, "subject-of-eve", "eve@example.com", true), eve.id)
	passkey := b.softPasskey()
	equal(b.t, "whose passkey", b.ending(passkey.register(eve.invitation(eve.id))), eve.id)
	k.lists("/aivault/secrets", "oidc-client-secret")
	k.lists("/api/users", "eve@example.com")
	k.lists("/api/users/"+eve.id+"/passkeys", hex.EncodeToString(passkey.id))
}

func (k *keptFolder) addAsking(b *broker) {
	b.operatorSecret("slack-webhook-url", "https://"+slackHost+hookPath)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == slackHost { // so that its messages stay in the outbox
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			fakeJSON(w, 200, `{"data":[]}`)
		}
	})
	id := b.askForFiles(k.ProxyToken)
	b.operate("POST", "/api/access-requests/"+id+"/approve", object{"expiresInSeconds": keptLifetime.Seconds()}).wantStatus(200)
}

func (k *keptFolder) addSignIn(b *broker) {
	app := b.registerApp("http://localhost:3000")
	k.AppSecret, k.SignIn = app.secret, app.signIn(openAIKey)
	b.beginSignIn(app.server()...).wantStatus(200)
	b.cli("pause", "paused-new")
	k.lists("/api/apps", app.id, app.origin)
	k.lists("/api/pause", "paused-new")
}

func (k *keptFolder) addLeases(b *broker) {
	l, minutes := staffed(b), int(keptLifetime.Minutes())
	l.rule("lease", object{"maxMinutes": minutes, "maxTotalMinutes": minutes})
	issue := func(record, field string) (request, issued string) {
		request = "/api/requests/" + l.ann.want(201, "POST /api/requests", askingFor(record, minutes)).get("id").Str
		l.cat.moves(request, "approve", "ISSUED")
		k.lists("/api/requests?view=all", path.Base(request))
		k.lists(request+"/trace", "authority-routing")
		k.lists("/api/records", record)
		k.lists("/api/records/"+record+"/authorities", l.cat.id)
		return request, l.issued(request, object{"issuanceToken": l.ann.want(200, "POST "+request+"/claim", nil).get("issuanceToken").Str}, field)
	}
	record := l.secret("MEDIUM", authorityOf("APPROVER", l.cat))
	k.Lease, k.Share = issue(record, "shareUrl")
	k.Shared = routerPassword
	_, k.LeaseToken = issue(l.lentCredential(), "token")
	l.cat.moves(l.bob.borrow(record, "PENDING"), "deny", "DENIED")
	l.bob.borrow(record, "PENDING")
	b.operate("POST", "/api/users/"+l.ann.id+"/factors", object{"phone": "+14155550123"}).wantStatus(200)
	k.lists("/api/users/"+l.ann.id+"/factors", "23")
	k.lists("/api/folders", l.folder)
	k.lists("/api/policies", `"maxMinutes":525600`)
}

func (k *keptFolder) wantEveryTableFilled(t *testing.T) {
	for table, rows := range k.Rows {
		if rows == 0 && !slices.Contains(unfilledTables, table) {
			t.Errorf("nothing was put in %s", table)
		}
	}
}

func (k *keptFolder) save(b *broker, format int64) {
	t := b.t
	k.Rows = b.rowCounts("")
	k.wantEveryTableFilled(t)
	if t.Failed() {
		return
	}
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	for _, f := range must(os.ReadDir(b.dir)) {
		if f.Name() == "keyvalet.reserve" { // it only takes up room
			continue
		}
		must(must(archive.Create(f.Name())).Write(must(os.ReadFile(filepath.Join(b.dir, f.Name())))))
	}
	must(0, archive.Close())
	must(0, os.WriteFile(keptPath(format, "zip"), packed.Bytes(), 0o600))
	must(0, os.WriteFile(keptPath(format, "json"), append(must(json.MarshalIndent(k, "", "\t")), '\n'), 0o600))
}
