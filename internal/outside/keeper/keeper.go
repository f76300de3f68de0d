// Package keeper is the client of a company's Keeper vault. It reads through the Secrets Manager SDK, and runs Commander for the rest.
// No text from the SDK or from Commander ever reaches an error, since it may quote a secret.
package keeper

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// Config says how Keeper is reached.
type Config struct {
	// Application returns the Secrets Manager configuration, as JSON or its base64.
	Application func(context.Context) (string, error)
	// Transport carries the SDK's requests.
	Transport http.RoundTripper
	// Commander is the program and its first arguments. File is its configuration's absolute path, and Env its whole environment.
	Commander []string
	File      string
	Env       []string
	// Exclusive runs one function at a time under a name.
	Exclusive func(ctx context.Context, name string, fn func() error) error
	// Timeout bounds one read, or one run of Commander.
	Timeout time.Duration
}

// Client is safe for concurrent use.
type Client struct {
	config Config
	// quietUntil is when a throttle ends. Only the goroutine that has the SDK's turn may use it.
	quietUntil time.Time
}

// New returns a client. It calls nothing yet.
func New(config Config) *Client { return &Client{config: config} }

// finalError marks an error that no retry will cure.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// Final reports whether no retry will cure err.
func Final(err error) bool {
	_, ok := errors.AsType[finalError](err)
	return ok
}

var uidForm = lazy.Regexp(`^[\w-]{22}$`)

// ValidUID reports whether uid has the form of a record's or a folder's UID.
func ValidUID(uid string) bool { return uidForm().MatchString(uid) }

var errUID = finalError{fault.Invalid("a Keeper UID is 22 letters, digits, - or _").Try("copy it from the record's information in Keeper")}

func unreachable(format string, args ...any) *fault.Error {
	return fault.New(fault.UpstreamUnreachable, format, args...).Try("try again later")
}
