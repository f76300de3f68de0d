package grant

import "github.com/keyvalet/keyvalet/internal/base/fault"

// Reason says why a token that this broker made is no longer accepted.
type Reason string

// The reasons, each with the words in which a caller is told of it.
const (
	TokenUnknown Reason = "the token is not on record"
	TokenRevoked Reason = "the token was revoked"
	TokenExpired Reason = "the token has expired"
	GrantUnknown Reason = "the token's grant is not on record"
)

// StatusIs is the reason for a grant whose status is not Approved.
func StatusIs(status string) Reason { return Reason("the token's grant is " + status) }

// Ended is the error with which Check refuses a token. It wraps the error that the caller is shown.
type Ended struct {
	Reason Reason
	// Grant is nil if the token or its grant is not on record.
	Grant *Grant
	Shown error
}

func (e *Ended) Error() string { return e.Shown.Error() }

// Unwrap returns the error that the caller is shown.
func (e *Ended) Unwrap() error { return e.Shown }

func ended(g *Grant, reason Reason) error {
	return &Ended{Reason: reason, Grant: g, Shown: invalidToken(string(reason))}
}

func invalidToken(why string) *fault.Error {
	return fault.New(fault.TokenInvalid, "%s", why).Try("get a new one with `keyvalet token mint -c CAPABILITY`, or start the program with `keyvalet run`")
}
