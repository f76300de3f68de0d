package e2e

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"database/sql"
	"encoding/base64"
	"encoding/hex"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// storedValues returns every value in every table of a stopped broker.
func (b *broker) storedValues() (values [][]byte) {
	db := must(sql.Open("sqlite", filepath.Join(b.dir, "keyvalet.db")))
	defer db.Close()
	var columns []string
	var column string
	var value []byte
	equal(b.t, "error", store.Each(b.t.Context(), db,
		`SELECT '"' || c.name || '" FROM "' || t.name || '"' FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'`, nil, []any{&column},
		func() error { columns = append(columns, column); return nil }), nil)
	for _, column := range columns {
		equal(b.t, "error", store.Each(b.t.Context(), db, "SELECT "+column, nil, []any{&value},
			func() error { values = append(values, value); return nil }), nil)
	}
	return values
}

// decryptions returns what an AES-GCM value, after a header of 0, 3 or 6 bytes, is under key. GCM encrypts in
// counter mode, so leaving out the check of the tag makes the associated data needless. A wrong key gives noise.
func decryptions(key, value []byte) (texts [][]byte) {
	const nonceSize, tagSize = 12, 16
	block := must(aes.NewCipher(key))
	for _, header := range []int{0, 3, 6} {
		if body := header + nonceSize; len(value) > body+tagSize {
			text := make([]byte, len(value)-body-tagSize)
			cipher.NewCTR(block, slices.Concat(value[header:body], []byte{0, 0, 0, 2})).XORKeyStream(text, value[body:len(value)-tagSize])
			texts = append(texts, text)
		}
	}
	return texts
}

var encodedBytes = regexp.MustCompile(`[A-Za-z0-9+/_-]{40,}`)

// openEverything tries every key on every value, and again with each key or value that this brings to light.
// It returns all that can be read. Whatever has a key's length counts as a key.
func openEverything(values [][]byte) string {
	var keys, known [][]byte
	var readable strings.Builder
	met := map[string]bool{}
	try := func(key, value []byte) {
		for _, text := range decryptions(key, value) {
			if len(text) > 8 && gjson.ValidBytes(text) {
				values = append(values, text)
			}
		}
	}
	for len(values) > 0 {
		value := values[0]
		values = values[1:]
		if met[string(value)] {
			continue
		}
		met[string(value)] = true
		readable.Write(append(bytes.Clone(value), '\n'))
		for _, text := range encodedBytes.FindAllString(string(value), -1) {
			if raw, err := hex.DecodeString(text); err == nil {
				values = append(values, raw)
			} else if raw, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(text)); err == nil {
				values = append(values, raw)
			}
		}
		known = append(known, value)
		for _, key := range keys {
			try(key, value)
		}
		if len(value) == 32 {
			keys = append(keys, value)
			for _, other := range known {
				try(value, other)
			}
		}
	}
	return readable.String()
}

// wantSplit stops the broker and checks that all it has, its master key and settings included, opens none
// of the secrets. That the search works shows in an ordinary credential, and in held once jwt is added.
func (b *broker) wantSplit(jwt, held string, secrets ...string) {
	b.t.Helper()
	b.store("ordinary", "openai", "sk-the-operators-own-0123456789")
	b.kill()
	master := must(seal.ParseKey(strings.TrimSpace(string(must(os.ReadFile(b.masterKeyFile()))))))
	all := [][]byte{master, []byte(b.log()), []byte(strings.Join(slices.Concat(b.env, b.flags), " "))}
	// The files come first, while the write-ahead log still holds earlier versions of the rows.
	raw := b.databaseBytes()
	for _, secret := range secrets {
		equal(b.t, secret+" is in the database's files", strings.Contains(raw, secret), false)
	}
	all = append(all, b.storedValues()...)
	readable := openEverything(all)
	equal(b.t, "the operator's credential opens", strings.Contains(readable, "sk-the-operators-own-0123456789"), true)
	for _, secret := range append(secrets, held, jwt) {
		equal(b.t, secret+" opens without a JWT", strings.Contains(readable, secret), false)
	}
	claims := must(base64.RawURLEncoding.DecodeString(strings.Split(jwt, ".")[1]))
	equal(b.t, "the JWT opens its own secret", strings.Contains(openEverything(append(all, claims)), held), true)
}

func TestWithoutTheJWTNoSecretOfADeviceFlowOpens(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		v := d.vendor
		jwt := d.stale()
		d.wantReply(jwt)
		held := strings.TrimPrefix(d.up.last(t).Header.Get("Authorization"), "Bearer ")
		// One sign-in waits for its person, and one is stuck at its last step.
		waiting, _ := d.begin()
		last := map[string]string{"openai": "exchange", "xai": "poll", "github": "user"}[v.provider]
		before := v.count(last)
		v.answerOnce(last, 503, "busy")
		stuck := d.approved(vendorPerson)
		equal(t, "status", d.pollUntil(stuck, func() bool { return v.count(last) > before }).get("status").Str, "pending")
		v.change(func() { d.wantSplit(jwt, held, append(v.issued, waiting, stuck, vendorPerson)...) })
	})
}

func TestWithoutTheJWTNoPastedKeyOpens(t *testing.T) {
	b := signinBroker(t, "single")
	const finished, underWay = "sk-pasted-finished-0123456789abcdef", "sk-pasted-under-way-0123456789abcdef"
	jwt := b.signIn("openai", finished)
	started := b.do("POST", "/auth/start", "", object{"provider": "openai"}).wantStatus(200)
	session := started.get("sessionId").Str
	b.submitDevice(started.get("userCode").Str, url.Values{"apiKey": {underWay}})
	b.wantSplit(jwt, finished, finished, underWay, session)
	// The key was there all the while, for the app that holds the session's id.
	equal(t, "status", b.start().do("GET", "/auth/poll/"+session, "", nil).get("status").Str, "complete")
}
