package teams

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/jwks"
)

const (
	discoveryURL = "https://login.botframework.com/v1/.well-known/openidconfiguration"
	issuer       = "https://api.botframework.com"
	// channel is the only channel that is accepted. On others, such as Web Chat, senders can claim to be anyone.
	channel   = "msteams"
	clockSkew = 5 * time.Minute
)

var errNotTeams = fault.Policy("this route takes only what Teams sends to this bot from its own tenant").Try("check --teams-app-id and --teams-tenant")

// Activity is the part of a message from Teams that the broker reads.
type Activity struct {
	Type, Name, ChannelID, ServiceURL string
	From                              struct{ AADObjectID string }
	ChannelData                       struct{ Tenant struct{ ID string } }
	// Value has another form for each kind of activity.
	Value json.RawMessage
}

// Receive returns the activity in a request whose bearer token is one that Teams sends to this bot. It calls readBody only
// after it has checked the token. The token names no person and does not sign the body, so whoever has captured one can make
// up any activity: the caller needs a proof of its own before it acts on what an activity says.
func (c *Client) Receive(ctx context.Context, bearer string, readBody func() ([]byte, error)) (*Activity, error) {
	serviceURL, err := c.verify(ctx, bearer)
	if err != nil {
		return nil, err
	}
	body, err := readBody()
	if err != nil {
		return nil, err
	}
	var in Activity
	if json.Unmarshal(body, &in) != nil || in.ChannelID != channel || in.ServiceURL != serviceURL || !strings.EqualFold(in.ChannelData.Tenant.ID, c.Tenant) {
		return nil, errNotTeams
	}
	return &in, nil
}

// verify checks a token, and returns the service URL that it names.
func (c *Client) verify(ctx context.Context, bearer string) (string, error) {
	var claims struct {
		jwt.Claims
		ServiceURL string `json:"serviceurl"`
	}
	token, err := jwt.ParseSigned(bearer, []jose.SignatureAlgorithm{jose.RS256})
	if err != nil || token.UnsafeClaimsWithoutVerification(&claims) != nil {
		return "", errNotTeams
	}
	// The claims are checked before the signature, so that a token meant for somewhere else causes no fetch of keys.
	expected := jwt.Expected{Issuer: issuer, AnyAudience: jwt.Audience{c.AppID}}
	if claims.Expiry == nil || claims.ServiceURL == "" || claims.ValidateWithLeeway(expected, clockSkew) != nil {
		return "", errNotTeams
	}
	err = c.keys.Verify(ctx, token)
	if errors.Is(err, jwks.ErrNotSigned) {
		return "", errNotTeams
	}
	return claims.ServiceURL, err
}

func endorsedForTeams(key json.RawMessage) bool {
	var fields struct{ Endorsements []string }
	return json.Unmarshal(key, &fields) == nil && slices.Contains(fields.Endorsements, channel)
}
