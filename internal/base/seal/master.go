package seal

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	oskeyring "github.com/zalando/go-keyring"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// Master says where to look for the master key.
type Master struct {
	// Key came from the environment. If set, nothing else is tried.
	Key []byte
	// Dir is the data folder, for the key file.
	Dir string
	// Keyring allows the OS keyring.
	Keyring bool
}

// ParseKey reads 32 bytes written as hex or base64.
func ParseKey(text string) ([]byte, error) {
	if key, err := hex.DecodeString(text); err == nil && len(key) == keySize {
		return key, nil
	}
	text = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "="))
	if key, err := base64.RawStdEncoding.DecodeString(text); err == nil && len(key) == keySize {
		return key, nil
	}
	return nil, errors.New("a master key is 32 bytes as hex or base64; make one with: openssl rand -hex 32")
}

// A home is a place where the master key is kept. During a rotation it has two keys: the current one and the next.
type home struct {
	// where finishes the sentence "the master key is in …".
	where string
	// get returns "" for an empty slot.
	get func(slot string) (string, error)
	// put and remove are nil if keyvalet cannot write here.
	put    func(slot, key string) error
	remove func(slot string) error
}

const (
	currentSlot = "master.key"
	nextSlot    = "master.key.next"
	// A wrapped keyring begins with its master key's fingerprint.
	fingerprintSize = 6
)

// homes lists where the key of a vault may be, in order of preference.
func (m Master) homes(vaultID string) []*home {
	if m.Key != nil {
		get := func(string) (string, error) { return hex.EncodeToString(m.Key), nil }
		return []*home{{where: "KEYVALET_MASTER_KEY", get: get}}
	}
	// Without a session bus there is no keyring, and the library would try to start a bus.
	headless := runtime.GOOS != "darwin" && runtime.GOOS != "windows" && os.Getenv("DBUS_SESSION_BUS_ADDRESS") == ""
	if !m.Keyring || headless {
		return []*home{fileHome(m.Dir)}
	}
	return []*home{keyringHome(vaultID), fileHome(m.Dir)}
}

func fileHome(dir string) *home {
	return &home{
		where: filepath.Join(dir, currentSlot),
		get: func(slot string) (string, error) {
			text, err := textfile.Read(filepath.Join(dir, slot))
			if errors.Is(err, fs.ErrNotExist) {
				return "", nil
			}
			return textfile.Value(text), err
		},
		put: func(slot, key string) error {
			return textfile.Replace(filepath.Join(dir, slot), strings.NewReader(key+"\n"))
		},
		remove: func(slot string) error { return os.Remove(filepath.Join(dir, slot)) },
	}
}

func keyringHome(vaultID string) *home {
	const service = "keyvalet"
	account := func(slot string) string { return vaultID + "/" + slot }
	return &home{
		where: `the OS keyring (service "keyvalet", account "` + account(currentSlot) + `")`,
		get: func(slot string) (string, error) {
			key, err := patiently(func() (string, error) { return oskeyring.Get(service, account(slot)) })
			if errors.Is(err, oskeyring.ErrNotFound) {
				return "", nil
			}
			return key, err
		},
		put: func(slot, key string) error {
			_, err := patiently(func() (string, error) { return "", oskeyring.Set(service, account(slot), key) })
			return err
		},
		remove: func(slot string) error { return oskeyring.Delete(service, account(slot)) },
	}
}

// patiently gives up on a call to the OS keyring after a while, since the call would wait for ever at an unlock prompt that nobody
// sees.
func patiently(call func() (string, error)) (string, error) {
	var value string
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-time.After(20 * time.Second):
		return "", errors.New("the OS keyring did not answer; unlock it")
	}
}

// fingerprint names a master key without telling anything about it.
func fingerprint(key []byte) []byte {
	sum := sha256.Sum256(append([]byte("keyvalet master key "), key...))
	return sum[:fingerprintSize]
}

func retiredSlot(fingerprint []byte) string { return fmt.Sprintf("master.key.retired-%x", fingerprint) }

// promote makes key the current one, once the database is wrapped by it. The key that it replaces is kept:
// earlier backups need it, and so may a restored copy of this vault that shares the OS keyring.
func (h *home) promote(key []byte) error {
	text, err := h.get(currentSlot)
	if err != nil {
		return err
	}
	if old, err := ParseKey(text); err == nil && !bytes.Equal(old, key) {
		if err := h.put(retiredSlot(fingerprint(old)), text); err != nil {
			return err
		}
	}
	if err := h.put(currentSlot, hex.EncodeToString(key)); err != nil {
		return err
	}
	return h.remove(nextSlot)
}
