package e2e

import (
	"archive/zip"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// keptLifetime is that of each token, sign-in and lease in a kept folder. Nothing can be given much longer,
// so after it they are only opened, and no longer used.
const keptLifetime = 365 * 24 * time.Hour

// keptFolder says what is in a data folder that a release wrote: testdata/formats/N.json describes N.zip. Neither ever changes.
type keptFolder struct {
	Written time.Time
	Rows    map[string]int
	// Sent is what the upstream gets of each credential, and Listed what each route shows the operator.
	Sent   map[string]string
	Listed map[string][]string
	// What callers held.
	Person, PersonalToken, ProxyToken, RevokedToken, Grant, Consent string
	AppSecret, SignIn, Lease, LeaseToken, Share, Shared             string `json:",omitempty"`
}

// sealedAs gives the SQL for what a table's rows are sealed to, where that is not its name and the id.
var sealedAs = map[string]string{
	"credentials": "'credential', owner, id, provider", "capabilities": "'capability', id, provider", "secrets": "'secret', id",
	"grants": "'grant', id", "tokens": "'token', id, grant_id", "prices": "'price', provider, model", "signing_keys": "'signing key', id",
	"users": "'user', id, email", "user_keys": "'user key', id, user_id", "identities": "'identity', issuer, subject, user_id",
}

// sweptTables lose rows as time passes.
var sweptTables = []string{"grants", "user_keys", "signing_keys", "sign_in_attempts", "sign_ins", "notifications", "outbox", "oauth_logins"}

func keptPath(format int64, extension string) string {
	return fmt.Sprintf("testdata/formats/%d.%s", format, extension)
}

func TestKeptFoldersOpenWhole(t *testing.T) {
	t.Parallel()
	for _, format := range []int64{4, 8} {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			t.Parallel()
			var kept keptFolder
			must(0, json.Unmarshal(must(os.ReadFile(keptPath(format, "json"))), &kept))
			kept.wantMigrated(unpackKept(t, format))

			b := unpackKept(t, format).start()
			kept.wantListed(b)
			if time.Since(kept.Written) < keptLifetime-time.Hour {
				kept.wantTokensHonoured(b)
			}
			kept.wantKeysSent(b)
			b.cli("audit", "verify")
			b.stop()
			lacks(t, b.log(), `"level":"ERROR"`)
			db := must(store.Inspect(t.Context(), b.databaseFile(), ""))
			defer db.Close()
			now := countRows(t, db)
			for table, rows := range kept.Rows {
				if now[table] < rows && !slices.Contains(sweptTables, table) {
					t.Errorf("%s had %d rows, and has %d once the broker has run", table, rows, now[table])
				}
			}
		})
	}
}

// keptBroker has its master key in its folder, prunes no audit entry, and makes sign-ins last.
func keptBroker(t *testing.T) *broker {
	b := newBroker(t, newUpstream(t), "--keyring=false")
	b.env = append(b.env, "KEYVALET_SIGNIN=apps", "KEYVALET_AUDIT_RETENTION=0", "KEYVALET_SIGNIN_LIFETIME="+keptLifetime.String())
	return b
}

func unpackKept(t *testing.T, format int64) *broker {
	b, archive := keptBroker(t), must(zip.OpenReader(keptPath(format, "zip")))
	defer archive.Close()
	for _, f := range archive.File {
		b.write(filepath.Join("data", f.Name), string(must(fs.ReadFile(archive, f.Name))))
	}
	return b
}

func (b *broker) databaseFile() string { return filepath.Join(b.dir, "keyvalet.db") }

func namesFrom(t *testing.T, db *store.DB, query string) (names []string) {
	var name string
	must(0, store.Each(t.Context(), db, query, nil, []any{&name}, func() error {
		names = append(names, name)
		return nil
	}))
	return names
}

func countRows(t *testing.T, db *store.DB) map[string]int {
	rows := map[string]int{}
	tables := `SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT IN ('schema_version', 'sqlite_sequence')`
	if db.Engine() == "postgres" {
		tables = `SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'schema_version'`
	}
	for _, table := range namesFrom(t, db, tables) {
		rows[table] = must(store.One[int](t.Context(), db, `SELECT COUNT(*) FROM `+table))
	}
	return rows
}

// wantMigrated runs no broker, so no sweep can explain a missing row.
func (k keptFolder) wantMigrated(b *broker) {
	t, ctx := b.t, b.t.Context()
	db := must(store.Open(ctx, b.databaseFile(), ""))
	defer db.Close()
	must(0, db.Migrate(ctx))
	now := countRows(t, db)
	for table, rows := range k.Rows {
		equal(t, "rows of "+table, now[table], rows)
	}
	keys := must(seal.Unlock(ctx, db, seal.Master{Key: must(seal.ParseKey(strings.TrimSpace(string(must(os.ReadFile(b.masterKeyFile()))))))}))
	for _, table := range namesFrom(t, db, `SELECT m.name FROM sqlite_master m, pragma_table_info(m.name) c WHERE c.name = 'sealed'`) {
		columns, special := sealedAs[table]
		if !special {
			columns = "'" + table + "', id"
		}
		var sealed, list []byte
		opened := 0
		must(0, store.Each(ctx, db, `SELECT sealed, json_array(`+columns+`) FROM `+table, nil, []any{&sealed, &list}, func() error {
			var identity []string
			must(0, json.Unmarshal(list, &identity))
			if keys.Open(sealed, new(any), identity...) == nil {
				opened++
			}
			return nil
		}))
		equal(t, "rows of "+table+" that open", opened, k.Rows[table])
	}
}

func (k keptFolder) wantListed(b *broker) {
	for route, wanted := range k.Listed {
		contains(b.t, b.operate("GET", route, nil).wantStatus(200).body, wanted...)
	}
	person := seat{b, k.Person, b.operate("POST", "/api/users/"+k.Person+"/tokens", nil).wantStatus(201).get("token").Str}
	contains(b.t, person.want(200, "GET /aivault/credentials", nil).body, "eve-openai")
	equal(b.t, "what was spent", b.operate("GET", "/api/grants/"+k.Grant, nil).get("spentUsd").Raw, "0.01")
	b.do("GET", "/v/openai/v1/models", k.RevokedToken, nil).wantError(401, "token_invalid")
	if k.Lease != "" {
		equal(b.t, "the decisions replay", b.operate("POST", k.Lease+"/replay", nil).wantStatus(200).get("matches").Bool(), true)
	}
}

func (k keptFolder) wantKeysSent(b *broker) {
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		fakeJSON(w, 200, `{"access_token":"access-for-`+r.FormValue("refresh_token")+`","expires_in":3600}`)
	})
	for credential, secret := range k.Sent {
		b.do("GET", "/v/"+credential+"/v1/models", b.token(credential), nil).wantStatus(200)
		contains(b.t, string(must(httputil.DumpRequest(b.up.last(b.t).Request, false))), secret)
	}
}

func (k keptFolder) wantTokensHonoured(b *broker) {
	b.up.handle(paidModel{input: 12, output: 1000}.serve)
	b.do("GET", "/aivault/credentials/eve-openai", k.PersonalToken, nil).wantStatus(200)
	b.do("POST", "/v/openai/v1/chat/completions", k.ProxyToken, appHello).wantStatus(200)
	b.appChat(askingApp{broker: b, whole: k.Consent}.newToken()).wantStatus(200)
	if k.SignIn != "" {
		contains(b.t, b.operate("GET", "/api/grants", nil).body, `"kind":"access"`)
		b.do("POST", "/v1/chat/completions", k.SignIn, appHello, secretHeader, k.AppSecret).wantStatus(200)
		b.do("POST", "/v/lent/v1/chat/completions", k.LeaseToken, appHello).wantStatus(200)
		equal(b.t, "the share", b.redeemShare(k.Share).wantStatus(200).get("secret").Str, k.Shared)
	}
}
