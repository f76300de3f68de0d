package seal

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Unlock unwraps the database's keyring, or makes one if the database is new.
func Unlock(ctx context.Context, db *store.DB, master Master) (*Keys, error) {
	var keys *Keys
	err := db.Write(ctx, store.Synced, func(tx *store.Tx) (err error) {
		if keys, err = Load(tx, master); err == nil && keys == nil {
			keys, err = create(tx, master)
		}
		return err
	})
	return keys, err
}

// Load unwraps the keyring that tx sees. It returns nil if there is none.
func Load(tx *store.Tx, master Master) (*Keys, error) {
	return load(tx.Context(), tx, master, (*home).promote)
}

// Peek is like Load, but changes nothing. If a rotation was cut short, finishing it is left to the next start.
func Peek(ctx context.Context, q store.Querier, master Master) (*Keys, error) {
	return load(ctx, q, master, func(*home, []byte) error { return nil })
}

func load(ctx context.Context, q store.Querier, master Master, promote func(*home, []byte) error) (*Keys, error) {
	k := &Keys{}
	var wrapped []byte
	err := store.Each(ctx, q, `SELECT vault_id, wrapped FROM keyring`, nil, []any{&k.vaultID, &wrapped}, func() error { return nil })
	if err != nil || wrapped == nil {
		return nil, err
	}
	if len(wrapped) < fingerprintSize {
		return nil, errors.New("the database's keyring is damaged; restore a backup")
	}
	problem := errors.New("the master key is missing")
	for _, h := range master.homes(k.vaultID) {
		for _, slot := range []string{currentSlot, nextSlot, retiredSlot(wrapped[:fingerprintSize])} {
			text, err := h.get(slot)
			if err != nil {
				problem = fmt.Errorf("the master key cannot be read: %w", err)
				break
			}
			if text == "" {
				continue
			}
			key, err := ParseKey(text)
			if err != nil || !k.unwrap(key, wrapped) {
				problem = fmt.Errorf("the master key in %s does not open this vault", h.where)
				continue
			}
			k.home = h
			if slot == nextSlot { // a rotation was cut short after its commit
				return k, promote(h, key)
			}
			return k, nil
		}
	}
	return nil, fmt.Errorf("%w; give the key that it was sealed with in KEYVALET_MASTER_KEY or KEYVALET_MASTER_KEY_FILE. Nothing was changed", problem)
}

func (k *Keys) unwrap(master, wrapped []byte) bool {
	var ring keyring
	plain, err := gcm(master).Open(nil, nil, wrapped[fingerprintSize:], []byte("keyring "+k.vaultID))
	if err != nil || json.Unmarshal(plain, &ring) != nil {
		return false
	}
	ring.master = fingerprint(master)
	k.ring.Store(&ring)
	return true
}

func (k *Keys) save(tx *store.Tx, master []byte, ring *keyring) error {
	plain, err := json.Marshal(ring)
	if err != nil {
		return err
	}
	ring.master = fingerprint(master)
	tx.AfterCommit(func() { k.ring.Store(ring) })
	return tx.Exec(`INSERT INTO keyring (vault_id, wrapped) VALUES ($1, $2) ON CONFLICT (vault_id) DO UPDATE SET wrapped = excluded.wrapped`,
		k.vaultID, gcm(master).Seal(fingerprint(master), nil, plain, []byte("keyring "+k.vaultID)))
}

func create(tx *store.Tx, master Master) (*Keys, error) {
	// Every change leaves an audit entry, so an empty log means that nothing was ever sealed.
	if used, err := store.One[int](tx.Context(), tx, `SELECT 1 FROM audit LIMIT 1`); err != nil {
		return nil, err
	} else if used == 1 {
		return nil, errors.New("the database holds data but has lost its keyring; restore a backup")
	}
	k := &Keys{vaultID: rand.Text()}
	var problems error
	for _, h := range master.homes(k.vaultID) {
		key, err := h.getOrMake()
		if err == nil {
			k.home = h
			return k, k.save(tx, key, &keyring{Data: [][]byte{newKey()}, Root: newKey()})
		}
		problems = errors.Join(problems, fmt.Errorf("keep the master key in %s: %w", h.where, err))
	}
	return nil, problems
}

// getOrMake returns the master key in this place, or makes one if there is none. It never overwrites a key, which may be the only one
// that opens a backup.
func (h *home) getOrMake() ([]byte, error) {
	text, err := h.get(currentSlot)
	if err != nil {
		return nil, err
	}
	if text != "" {
		return ParseKey(text)
	}
	key := newKey()
	return key, h.put(currentSlot, hex.EncodeToString(key))
}

// Where says where the master key is kept.
func (k *Keys) Where() string { return k.home.where }

// IsMaster reports whether text is the master key.
func (k *Keys) IsMaster(text string) bool {
	key, err := ParseKey(text)
	return err == nil && bytes.Equal(fingerprint(key), k.ring.Load().master)
}

// Rotate wraps the keyring under a new master key, next or else a random one, and may add a data key for
// all later writes. commit runs its argument in a synced transaction. The new key is saved beside the
// old one first, so whenever this is cut short one of the two opens the vault.
func (k *Keys) Rotate(next []byte, newDataKey bool, commit func(func(*store.Tx) error) error) error {
	k.rotating.Lock()
	defer k.rotating.Unlock()
	h, old := k.home, k.ring.Load()
	if k.unsettled {
		return fault.New(fault.Conflict, "the last rotation did not finish").Try("restart the broker, which settles it: keyvalet stop")
	}
	if len(old.Data) > math.MaxUint16 {
		return fault.New(fault.Conflict, "the master key was rotated as often as the format allows")
	}
	if h.put == nil && next == nil {
		return fault.Invalid("the master key comes from the environment, so keyvalet has nowhere to keep a new one").
			Try("make one with `openssl rand -hex 32`, store it, and run this again with it in KEYVALET_NEW_MASTER_KEY")
	}
	if next == nil {
		next = newKey()
	}
	if h.put != nil {
		if err := h.put(nextSlot, hex.EncodeToString(next)); err != nil {
			return err
		}
	}
	ring := &keyring{Data: slices.Clone(old.Data), Root: old.Root}
	if newDataKey {
		ring.Data = append(ring.Data, newKey())
	}
	err := commit(func(tx *store.Tx) error { return k.save(tx, next, ring) })
	if h.put == nil {
		return err
	}
	if err == nil {
		err = h.promote(next)
	}
	k.unsettled = err != nil
	return err
}
