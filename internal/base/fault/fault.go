// Package fault is the one kind of error that users see: a code, its cause, and the next step.
package fault

import (
	"errors"
	"fmt"
	"time"
)

// Code names a kind of failure. Programs depend on the values.
type Code string

// The codes. Package wire gives each its HTTP status.
const (
	InvalidRequest      Code = "invalid_request"
	TokenInvalid        Code = "token_invalid"
	BudgetExceeded      Code = "budget_exceeded"
	PolicyViolation     Code = "policy_violation"
	CapabilityNotFound  Code = "capability_not_found"
	CredentialNotFound  Code = "credential_not_found"
	NotFound            Code = "not_found"
	CredentialAmbiguous Code = "credential_ambiguous"
	Conflict            Code = "conflict"
	TooLarge            Code = "too_large"
	RateLimited         Code = "rate_limited"
	AuthFailed          Code = "auth_failed"
	UpstreamUnreachable Code = "upstream_unreachable"
	VaultUnavailable    Code = "vault_unavailable"
)

// Error is safe to show to any caller and to record: it never contains a secret.
type Error struct {
	Code       Code          `json:"error"`
	Message    string        `json:"message"`
	Hint       string        `json:"hint"`
	RetryAfter time.Duration `json:"-"`
	// Cause is for the broker's own log only.
	Cause error `json:"-"`
}

// New returns an error with the given code and message.
func New(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// Invalid returns an invalid_request error.
func Invalid(format string, args ...any) *Error { return New(InvalidRequest, format, args...) }

// Policy returns a policy_violation error.
func Policy(format string, args ...any) *Error { return New(PolicyViolation, format, args...) }

// Try returns a copy of e that names the next step.
func (e *Error) Try(format string, args ...any) *Error {
	hinted := *e
	hinted.Hint = fmt.Sprintf(format, args...)
	return &hinted
}

func (e *Error) Error() string { return e.Message }

// From returns err as an *Error. Any other kind of error is the broker's own failure, and callers are not shown its text.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{
		Code:    VaultUnavailable,
		Message: "the broker could not read or write its storage",
		Hint:    "try again; the broker's log has the cause, such as a full disk or a database that is down",
		Cause:   err,
	}
}

// BrokenBody turns a failure to read a request's body into an invalid_request error. Nil and an *Error are returned unchanged.
func BrokenBody(err error) error {
	if _, known := errors.AsType[*Error](err); known || err == nil {
		return err
	}
	return Invalid("the request's body broke off before its end").Try("send the request again")
}

// Is reports whether err is an *Error with the given code.
func Is(err error, code Code) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == code
}

// Clip shortens a caller's text so that it cannot bloat a message or a record.
func Clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return s[:limit] + "…"
}
