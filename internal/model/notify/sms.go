package notify

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const maxValidity = 10 * time.Hour

// SMS sends text messages through Twilio.
type SMS struct {
	Remote
	// From is a phone number, or a messaging service's SID.
	Account, From string
}

// Send sends at once, and only once: the text is never stored or logged.
// Twilio drops the message if it is still queued when the duration life has passed.
func (s *SMS) Send(ctx context.Context, phone, text string, life time.Duration) error {
	failed := fault.New(fault.UpstreamUnreachable, "the text message could not be sent").Try("try again or use a passkey; the broker's log has the cause")
	token, err := s.Secret(ctx, "twilio-auth-token")
	if err != nil {
		failed.Cause = err
		return failed
	}
	sender := "From"
	if strings.HasPrefix(s.From, "MG") {
		sender = "MessagingServiceSid"
	}
	form := url.Values{"To": {phone}, sender: {s.From}, "Body": {text}, "ValidityPeriod": {strconv.Itoa(int(min(max(life, time.Second), maxValidity).Seconds()))}}
	header := typed(formType)
	header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(s.Account+":"+token)))
	_, err = s.post(ctx, "https://api.twilio.com/2010-04-01/Accounts/"+s.Account+"/Messages.json", header, []byte(form.Encode()))
	if err == nil {
		return nil
	}
	if r, ok := errors.AsType[*refusal](err); ok {
		var answer struct{ Code int }
		_ = json.Unmarshal(r.body, &answer) // If the body has no error code, the HTTP status is reported.
		switch answer.Code {
		case 21211, 21408, 21610: // The number is not valid, its region is not enabled, or its owner has opted out.
			return fault.Invalid("Twilio does not send to this phone number (its error %d)", answer.Code).Try("use another number, or a passkey")
		}
		err = fmt.Errorf("%w, with Twilio's error %d", err, answer.Code)
	}
	failed.Cause = err
	return failed
}
