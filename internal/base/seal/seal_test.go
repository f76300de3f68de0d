package seal

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	oskeyring "github.com/zalando/go-keyring"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func unlock(t *testing.T, db *store.DB, master Master) *Keys {
	t.Helper()
	keys, err := Unlock(t.Context(), db, master)
	if err != nil {
		t.Fatal(err)
	}
	return keys
}

func committer(t *testing.T, db *store.DB) func(func(*store.Tx) error) error {
	return func(fn func(*store.Tx) error) error { return db.Write(t.Context(), store.Synced, fn) }
}

func opens(keys *Keys, sealed []byte, identity ...string) bool {
	var got string
	return keys.Open(sealed, &got, identity...) == nil && got == "the secret"
}

func TestASealedValueOpensOnlyWholeAndInItsOwnRow(t *testing.T) {
	keys := unlock(t, storetest.Open(t, ""), Master{Key: newKey()})
	sealed, _ := keys.Seal("the secret", "credential", "a", "bc")
	if !opens(keys, sealed, "credential", "a", "bc") || bytes.Contains(sealed, []byte("secret")) {
		t.Fatal("sealing does not work")
	}
	if opens(keys, sealed, "credential", "ab", "c") || opens(keys, sealed, "grant", "a", "bc") {
		t.Error("it opened in another row")
	}
	for i := range sealed {
		altered := bytes.Clone(sealed)
		altered[i] ^= 1
		if opens(keys, altered, "credential", "a", "bc") || opens(keys, sealed[:i], "credential", "a", "bc") {
			t.Errorf("it opened with byte %d altered or cut", i)
		}
	}
}

func TestAWrongOrMissingKeyNeverLeadsToANewOne(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		right := Master{Dir: t.TempDir()}
		sealed, _ := unlock(t, db, right).Seal("the secret")
		empty := t.TempDir()
		for want, master := range map[string]Master{"is missing": {Dir: empty}, "does not open": {Dir: right.Dir, Key: newKey()}} {
			if _, err := Unlock(t.Context(), db, master); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		if made, _ := os.ReadDir(empty); len(made) > 0 || !opens(unlock(t, db, right), sealed) {
			t.Error("the failed starts changed something")
		}
	})
}

func TestRotationSurvivesBeingCutShortAtEachStep(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		master, cut := Master{Dir: t.TempDir()}, errors.New("cut short")
		sealed, _ := unlock(t, db, master).Seal("the secret")
		for _, tc := range []struct {
			name    string
			commit  func(func(*store.Tx) error) error
			rotated bool
		}{
			{"before the commit", func(func(*store.Tx) error) error { return cut }, false},
			{"after the commit", func(fn func(*store.Tx) error) error { return errors.Join(committer(t, db)(fn), cut) }, true},
			{"never", committer(t, db), true},
		} {
			text, _ := os.ReadFile(filepath.Join(master.Dir, currentSlot))
			old, _ := ParseKey(strings.TrimSpace(string(text)))
			keys := unlock(t, db, master)
			if err := keys.Rotate(nil, true, tc.commit); err != nil && keys.Rotate(nil, true, committer(t, db)) == nil {
				t.Errorf("%s: a second rotation overwrote the staged key", tc.name)
			}
			if !opens(unlock(t, db, master), sealed) {
				t.Errorf("%s: the secret is lost", tc.name)
			}
			if _, err := Unlock(t.Context(), db, Master{Key: old}); (err != nil) != tc.rotated {
				t.Errorf("%s: the old key gives %v", tc.name, err)
			}
		}
	})
}

func TestTheOldKeyringDoesNotOpenWhatIsSealedAfterRotation(t *testing.T) {
	db, master := storetest.Open(t, ""), Master{Key: newKey()}
	keys, stolen := unlock(t, db, master), unlock(t, db, master)
	if err := keys.Rotate(newKey(), true, committer(t, db)); err != nil {
		t.Fatal(err)
	}
	if sealed, _ := keys.Seal("the secret"); opens(stolen, sealed) || !opens(keys, sealed) {
		t.Error("rotation did not change the data key")
	}
}

func TestTheOSKeyringComesBeforeAFile(t *testing.T) {
	t.Setenv("DBUS_SESSION_BUS_ADDRESS", "unused:")
	for _, broken := range []error{nil, errors.New("no secret service")} {
		oskeyring.MockInitWithError(broken)
		db, master := storetest.Open(t, ""), Master{Dir: t.TempDir(), Keyring: true}
		if err := unlock(t, db, master).Rotate(nil, true, committer(t, db)); err != nil {
			t.Fatal(err)
		}
		files, _ := os.ReadDir(master.Dir)
		if where := unlock(t, db, master).Where(); strings.Contains(where, "OS keyring") != (broken == nil) || (len(files) == 0) != (broken == nil) {
			t.Errorf("with the keyring's error %v the key is in %s, with %d files", broken, where, len(files))
		}
	}
}

func TestKeysAreHexOrBase64(t *testing.T) {
	key := bytes.Repeat([]byte{0xfb}, keySize)
	for _, text := range []string{hex.EncodeToString(key), base64.StdEncoding.EncodeToString(key), base64.RawURLEncoding.EncodeToString(key)} {
		if got, err := ParseKey(text); !bytes.Equal(got, key) {
			t.Errorf("%s: %v", text, err)
		}
		if _, err := ParseKey(text[4:]); err == nil {
			t.Errorf("a short key was accepted")
		}
	}
}

func TestABackupStillOpensAfterRotations(t *testing.T) {
	db, master := storetest.Open(t, ""), Master{Dir: t.TempDir()}
	keys := unlock(t, db, master)
	sealed, _ := keys.Seal("the secret")
	var backup bytes.Buffer
	restored := storetest.Open(t, "")
	if err := db.Backup(t.Context(), &backup); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if err := keys.Rotate(nil, true, committer(t, db)); err != nil {
			t.Fatal(err)
		}
	}
	if err := restored.Restore(t.Context(), &backup, func(*store.Tx) error { return nil }); err != nil {
		t.Fatal(err)
	}
	if err := unlock(t, restored, master).Rotate(nil, true, committer(t, restored)); err != nil || !opens(unlock(t, restored, master), sealed) || !opens(unlock(t, db, master), sealed) {
		t.Errorf("one of two vaults that share a home for their keys was locked out: %v", err)
	}
}
