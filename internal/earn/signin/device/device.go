// Package device signs a person in to an AI subscription with the vendor's device flow. It keeps no state about anyone.
package device

import (
	"context"
	"net/http"
	"time"
)

// Client is how the operator's installation is known to a vendor. All of it comes from the operator.
type Client struct {
	ID string
	// Scopes are asked for on top of those that the flow cannot work without.
	Scopes []string
	// Header goes with every call to the vendor.
	Header http.Header
	HTTP   *http.Client
}

// Flow is a sign-in under way. It contains secrets.
type Flow struct {
	UserCode        string        `json:"userCode"`
	VerificationURL string        `json:"verificationUrl"`
	Interval        time.Duration `json:"interval"`
	ExpiresAt       time.Time     `json:"expiresAt"`
	DeviceCode      string        `json:"deviceCode"`
	// Earned is what the device code was spent on, kept until the steps after it succeed:
	// ChatGPT's authorization code, which comes with Verifier, or GitHub's token.
	Earned   string `json:"earned,omitempty"`
	Verifier string `json:"verifier,omitempty"`
}

// Account is a finished sign-in. It contains secrets.
type Account struct {
	// ID is the vendor's name for the person.
	ID      string    `json:"id"`
	Access  string    `json:"access"`
	Refresh string    `json:"refresh"`
	RenewAt time.Time `json:"renewAt"`
	// Host serves the account's API calls.
	Host string `json:"host"`
}

// Vendor is one vendor's device flow. Any error other than a Refusal is temporary, and no error quotes the vendor's answer.
type Vendor interface {
	Start(context.Context) (*Flow, error)
	// Poll returns nil, nil while the person has not decided. It changes the Flow even when it fails.
	Poll(context.Context, *Flow) (*Account, error)
	// Refresh may spend the account's refresh token, so only one may run for an account at a time.
	Refresh(context.Context, Account) (Account, error)
	// Revoke tells the vendor of a sign-out, if the vendor offers a way to do that.
	Revoke(context.Context, Account) error
	// Authorize sets the headers of an API call.
	Authorize(http.Header, Account)
}

// New returns the flow of "openai", "xai" or "github", and nil for a provider that has none.
func New(provider string, c Client) Vendor {
	switch provider {
	case "openai":
		return chatGPT{caller{c, "ChatGPT"}}
	case "xai":
		return &xAI{caller: caller{c, "xAI"}}
	case "github":
		return copilot{caller{c, "GitHub"}}
	}
	return nil
}

// Refusal is a final answer, in words that are safe to show.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Expired means that the code ran out before the person approved.
const Expired Refusal = "the code has expired; sign in again"

const (
	declined  Refusal = "the sign-in was declined"
	signedOut Refusal = "the provider has ended this sign-in; sign in again"
)
