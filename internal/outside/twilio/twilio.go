// Package twilio sends text messages through Twilio.
package twilio

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const maxValidity = 10 * time.Hour

// Client sends messages from one account.
type Client struct {
	HTTP *http.Client
	// Token returns the account's auth token. It is called for each message, so that the token can be rotated.
	Token func(context.Context) (string, error)
	// From is a phone number, or a messaging service's SID.
	Account, From string
}

// Send sends at once, and only once: the text is never stored or logged.
// Twilio drops the message if it is still queued when the duration life has passed.
func (c *Client) Send(ctx context.Context, phone, text string, life time.Duration) error {
	failed := fault.New(fault.UpstreamUnreachable, "the text message could not be sent").Try("try again or use a passkey; the broker's log has the cause")
	token, err := c.Token(ctx)
	if err != nil {
		failed.Cause = err
		return failed
	}
	sender := "From"
	if strings.HasPrefix(c.From, "MG") {
		sender = "MessagingServiceSid"
	}
	form := url.Values{"To": {phone}, sender: {c.From}, "Body": {text}, "ValidityPeriod": {strconv.Itoa(int(min(max(life, time.Second), maxValidity).Seconds()))}}
	header := http.Header{}
	header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(c.Account+":"+token)))
	address := "https://api.twilio.com/2010-04-01/Accounts/" + c.Account + "/Messages.json"
	err = remote.Call(ctx, c.HTTP, remote.Request{URL: address, Header: header, Form: form}, nil)
	if err == nil {
		return nil
	}
	if refusal := remote.Refusal(err); refusal.Status != 0 {
		var answer struct{ Code int }
		_ = json.Unmarshal(refusal.Body, &answer) // An answer without a code is reported by its status alone.
		switch answer.Code {
		case 21211, 21408, 21610: // The number is not valid, its region is turned off, or its owner has opted out.
			return fault.Invalid("Twilio does not send to this phone number (its error %d)", answer.Code).Try("use another number, or a passkey")
		}
		err = fmt.Errorf("%w, with Twilio's error %d", err, answer.Code)
	}
	failed.Cause = err
	return failed
}
