package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// diagnose runs doctor, checks its exit status and the verdicts given as CHECK=STATUS, and returns its output.
func (b *broker) diagnose(status int, verdicts ...string) string {
	b.t.Helper()
	o := b.try("", append([]string{"doctor", "--json"}, b.flags...)...)
	equal(b.t, "exit status of "+o.stdout+o.stderr, o.status, status)
	for _, verdict := range verdicts {
		check, want, _ := strings.Cut(verdict, "=")
		found := gjson.Get(o.stdout, `checks.#(check=="`+check+`")`)
		equal(b.t, check+" "+found.Raw, found.Get("status").Str, want)
		equal(b.t, check+" says how to mend", found.Get("mend").Exists(), want == "fail" || want == "warn")
	}
	return o.stdout
}

func TestDoctorWorksBeforeBesideAndWithoutABroker(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t), "--twilio-account", "AC"+strings.Repeat("0", 32), "--twilio-from", "+15551234567")
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if _, token, _ := r.BasicAuth(); token != "twilio-right" || r.Method != http.MethodGet {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	b.diagnose(0, "database=warn", "key=skip", "twilio=skip", "upstream-ca=warn")
	_, err := os.Stat(b.dir)
	equal(t, "no data folder was made", os.IsNotExist(err), true)

	contains(t, b.start().diagnose(1, "database=ok", "key=ok", "file modes=ok", "twilio=fail"), "keyvalet secret create twilio-auth-token")
	b.operate("POST", "/aivault/secrets", object{"name": "twilio-auth-token", "value": "twilio-right"}).wantStatus(201)
	lacks(t, b.diagnose(0, "twilio=ok"), "twilio-right")

	b.stop()
	files := func() string { return strings.Join(must(filepath.Glob(b.dir+"/*")), " ") }
	before := files()
	b.write("data/master.key", strings.Repeat("ab", 32))
	equal(t, "chmod", os.Chmod(b.masterKeyFile(), 0o644), nil)
	b.diagnose(1, "database=ok", "key=fail", "file modes=fail")
	equal(t, "the data folder", files(), before)
}

func TestDoctorChecksPostgreSQLAndRedis(t *testing.T) {
	t.Parallel()
	redis := storetest.NewRedis(t, "--requirepass", "right")
	b := newBroker(t, newUpstream(t), "--database-url", storetest.Postgres(t), "--redis-url", strings.Replace(redis.URL, "//", "//:hunter2@", 1))
	lacks(t, b.diagnose(1, "database=warn", "clock=ok", "redis=fail"), "hunter2")
	b.flags[3] = strings.Replace(redis.URL, "//", "//:right@", 1)
	b.diagnose(0, "database=warn", "redis=ok") // still not migrated
	b.start().diagnose(0, "database=ok", "key=ok")
}

func TestAnUnresolvedKeyVaultReferenceStopsStartUp(t *testing.T) {
	t.Parallel()
	const reference = "@Microsoft.KeyVault(VaultName=company;SecretName=token)"
	up := newUpstream(t)
	for source, set := range map[string]func(*broker){
		"--signin-name":              func(b *broker) { b.flags = []string{"--signin-name", reference} },
		"KEYVALET_OPERATOR_TOKEN":    func(b *broker) { b.env = append(b.env, "KEYVALET_OPERATOR_TOKEN="+reference) },
		"KEYVALET_REDIS_URL_FILE":    func(b *broker) { b.env = append(b.env, "KEYVALET_REDIS_URL_FILE="+b.write("url", reference)) },
		"signin-name in config.toml": func(b *broker) { b.write("data/config.toml", `signin-name = "`+reference+`"`) },
	} {
		b := newBroker(t, up)
		set(b)
		contains(t, b.diagnose(1, "settings=fail"), source+" still reads")
		if !t.Failed() {
			o := b.try("", append([]string{"serve"}, b.flags...)...)
			equal(t, "exit status", o.status, 1)
			contains(t, o.stderr, source+" still reads @Microsoft.KeyVault")
		}
	}
}
