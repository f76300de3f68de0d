package app

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/gofrs/flock"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// Folder is the absolute path of a data folder.
type Folder string

// ErrRunning means that a broker already owns the folder.
var ErrRunning = errors.New("a broker is already running on this data folder; see `keyvalet status`, or end it with `keyvalet stop`")

func (f Folder) path(name string) string { return filepath.Join(string(f), name) }

// LogPath is where a broker that was started on demand writes its log.
func (f Folder) LogPath() string { return f.path("broker.log") }

// Create makes the folder if need be, and closes it to other accounts.
func (f Folder) Create() error {
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return fmt.Errorf("create the data folder: %w", err)
	}
	info, err := os.Stat(string(f))
	if err == nil && info.Mode()&fs.ModeSticky != 0 {
		return fmt.Errorf("%s is shared by all accounts; give --data-dir a folder of its own", f)
	}
	if err == nil && info.Mode().Perm()&0o077 != 0 {
		err = os.Chmod(string(f), 0o700)
	}
	return err
}

// Lock makes this process the folder's only owner, until it calls unlock or dies.
func (f Folder) Lock() (unlock func() error, err error) {
	if err := f.Create(); err != nil {
		return nil, err
	}
	lock := flock.New(f.path("broker.lock"))
	if free, err := lock.TryLock(); err != nil {
		return nil, fmt.Errorf("lock the data folder: %w", err)
	} else if !free {
		return nil, ErrRunning
	}
	return lock.Unlock, nil
}

// Token returns the folder's operator token.
func (f Folder) Token() (string, error) {
	text, err := textfile.Read(f.path("operator.token"))
	return textfile.Value(text), err
}

func (f Folder) ensureToken() (string, error) {
	token, err := f.Token()
	if errors.Is(err, fs.ErrNotExist) {
		token = "avo_" + strings.ToLower(rand.Text()+rand.Text())
		return token, textfile.Replace(f.path("operator.token"), strings.NewReader(token+"\n"))
	}
	if err == nil && len(token) < minOperatorToken {
		err = fmt.Errorf("%s holds fewer than %d characters; delete it to have a new token made", f.path("operator.token"), minOperatorToken)
	}
	return token, err
}

const socketName = "broker.sock"

// atSocket calls use with an address for the folder's socket. A socket's address is limited to about 100 bytes, so on Linux a longer
// path is reached through /proc.
func atSocket[T any](f Folder, use func(address string) (T, error)) (none T, _ error) {
	if path := f.path(socketName); len(path) < 100 {
		return use(path)
	}
	if runtime.GOOS != "linux" {
		return none, errors.New("the data folder's path is too long for a socket; choose a shorter --data-dir")
	}
	dir, err := os.Open(string(f))
	if err != nil {
		return none, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}

// Dial connects to the folder's broker.
func (f Folder) Dial(ctx context.Context) (net.Conn, error) {
	return atSocket(f, func(address string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", address) })
}

// listen opens the folder's socket. The caller must have locked the folder, which proves that any socket file found here is left from
// a dead broker.
func (f Folder) listen(ctx context.Context) (net.Listener, error) {
	if err := os.Remove(f.path(socketName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l, err := atSocket(f, func(address string) (net.Listener, error) { return new(net.ListenConfig).Listen(ctx, "unix", address) })
	if err != nil {
		return nil, err
	}
	// The address may be a /proc path that is no longer valid when the listener closes.
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	return l, os.Chmod(f.path(socketName), 0o600)
}
