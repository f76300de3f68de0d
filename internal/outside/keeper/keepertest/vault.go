// Package keepertest holds strict fakes of Keeper's Secrets Manager and Commander, for tests alone.
// A program that imports it trusts the fake's server keys, and acts as Commander when its first argument says so.
package keepertest

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// Password is every record's secret. The fakes' error texts quote it too, so that a test sees if one is passed on.
const Password = "keeper-held-password"

// Vault is the folder in which both fakes keep their state.
type Vault string

// State is what Keeper holds, and how it fails.
type State struct {
	// Records and Folders are by UID.
	Records map[string]*Record
	Folders map[string]*Folder
	Shares  []*Share
	// Faults names the fault of each step: get_secret, get_folders, create, list, remove, get or info.
	Faults map[string]string
	// Calls counts each step, and Links holds every link ever made.
	Calls map[string]int
	Links []string
	// KeyID is the server key that requests must use.
	KeyID             string
	CloneCode         string
	AppKey, ClientKey []byte
}

// Record is a record. Rotation is Commander's answer about it.
type Record struct {
	Title, Type, Folder string
	Revision            int
	Rotation            map[string]any
}

// Folder is a shared folder, with its members as Commander prints them.
type Folder struct {
	Name         string
	Users, Teams []map[string]any
}

// Share is a one-time share.
type Share struct {
	Record, Name, ID, Period string
	Opened                   bool
}

// New makes an empty vault in dir, with a logged-in Commander.
func New(dir string) Vault {
	v, s := Vault(dir), &State{Records: map[string]*Record{}, Folders: map[string]*Folder{}, Faults: map[string]string{}, Calls: map[string]int{}}
	s.KeyID, s.AppKey, s.ClientKey = "10", random(32), newClientKey()
	s.logIn(v.File())
	save(v.path("state.json"), s)
	return v
}

func (v Vault) path(name string) string { return filepath.Join(string(v), name) }

// File is Commander's configuration.
func (v Vault) File() string { return v.path("commander.json") }

// Change reads and changes the state, under a lock that other processes respect.
func (v Vault) Change(fn func(*State)) {
	lock := flock.New(v.path("state.lock"))
	check(lock.Lock())
	defer lock.Close()
	var s State
	check(json.Unmarshal(must(os.ReadFile(v.path("state.json"))), &s))
	fn(&s)
	save(v.path("state.json"), s)
}

// State returns a copy of the state.
func (v Vault) State() (state State) {
	v.Change(func(s *State) { state = *s })
	return state
}

// Fail gives a step a fault, or with "" takes it away.
func (v Vault) Fail(step, fault string) { v.Change(func(s *State) { s.Faults[step] = fault }) }

func save(path string, value any) { check(os.WriteFile(path, must(json.Marshal(value)), 0o600)) }

func random(n int) []byte {
	b := make([]byte, n)
	must(rand.Read(b))
	return b
}

var urlText, text = base64.RawURLEncoding.EncodeToString, base64.StdEncoding.EncodeToString

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
