// Package seal encrypts and authenticates what is stored.
//
// The master key wraps a keyring: the data keys, of which the newest seals, and one root from which
// every keyed hash is derived. A sealed value is a format byte (1), the data key's number (2 bytes),
// and AES-256-GCM with a random nonce. The associated data is those three bytes and the row's identity.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	format     = 1
	headerSize = 3
	keySize    = 32
)

// keyring is what the master key wraps.
type keyring struct {
	Data [][]byte `json:"data"`
	Root []byte   `json:"root"`
	// master is the fingerprint of the key that wraps it.
	master []byte
}

// Keys seals and hashes with an unwrapped keyring.
type Keys struct {
	ring    atomic.Pointer[keyring]
	vaultID string
	home    *home

	rotating sync.Mutex
	// unsettled is set after a rotation that did not finish. The next slot may then have the only key that opens the vault.
	unsettled bool
}

func newKey() []byte {
	key := make([]byte, keySize)
	rand.Read(key)
	return key
}

func gcm(key []byte) cipher.AEAD {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // every key is keySize bytes
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err)
	}
	return aead
}

func associated(header []byte, identity []string) []byte {
	data := append([]byte{}, header...)
	for _, part := range identity {
		data = append(binary.AppendUvarint(data, uint64(len(part))), part...)
	}
	return data
}

// Seal encrypts v as JSON, bound to identity: its table and its row's key.
func (k *Keys) Seal(v any, identity ...string) ([]byte, error) {
	plain, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	keys := k.ring.Load().Data
	header := binary.BigEndian.AppendUint16([]byte{format}, uint16(len(keys)-1))
	return gcm(keys[len(keys)-1]).Seal(header, nil, plain, associated(header, identity)), nil
}

// Open decrypts into v what was sealed for the same identity.
func (k *Keys) Open(sealed []byte, v any, identity ...string) error {
	keys := k.ring.Load().Data
	if len(sealed) > headerSize && sealed[0] == format {
		if n := int(binary.BigEndian.Uint16(sealed[1:])); n < len(keys) {
			plain, err := gcm(keys[n]).Open(nil, nil, sealed[headerSize:], associated(sealed[:headerSize], identity))
			if err == nil {
				return json.Unmarshal(plain, v)
			}
		}
	}
	return fmt.Errorf("the stored row %q was altered or damaged; delete it or restore a backup", strings.Join(identity, " "))
}

// Derive returns the key for one purpose. Rotation does not change it.
func (k *Keys) Derive(purpose string) []byte {
	mac := hmac.New(sha256.New, k.ring.Load().Root)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Hasher computes HMAC-SHA-256 under one key.
type Hasher struct{ pool sync.Pool }

// Hasher returns the keyed hash for one purpose.
func (k *Keys) Hasher(purpose string) *Hasher {
	key := k.Derive(purpose)
	return &Hasher{sync.Pool{New: func() any { return hmac.New(sha256.New, key) }}}
}

// Sum hashes its parts end to end, so all but the last must have a fixed length.
func (h *Hasher) Sum(parts ...[]byte) []byte {
	mac := h.pool.Get().(hash.Hash)
	defer h.pool.Put(mac)
	mac.Reset()
	for _, p := range parts {
		mac.Write(p)
	}
	return mac.Sum(nil)
}

// TagSize is the length of a tag in bytes.
const TagSize = 12

// Tag returns what follows the random part of a token or key, so that a made-up one is refused without
// a look-up, and its id, the only part that is stored. They are separate parts of one Sum.
func (h *Hasher) Tag(parts ...[]byte) (tag []byte, id string) {
	sum := h.Sum(parts...)
	return sum[:TagSize], hex.EncodeToString(sum[16:])
}

// Lock encrypts under a key of 32 bytes that the broker does not keep.
func Lock(key, plain []byte, identity ...string) []byte {
	return gcm(key).Seal(nil, nil, plain, associated(nil, identity))
}

// Unlocked decrypts what Lock encrypted. It reports false unless the key and the identity are the same.
func Unlocked(key, box []byte, identity ...string) ([]byte, bool) {
	if len(key) != keySize {
		return nil, false
	}
	plain, err := gcm(key).Open(nil, nil, box, associated(nil, identity))
	return plain, err == nil
}
