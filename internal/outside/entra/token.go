package entra

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/jwks"
)

const clockSkew = time.Minute

// Person is whom a valid token names. Its names and addresses are left out, since people can change some of them.
type Person struct {
	ObjectID string
	// Groups lists all of the person's groups as of GroupsAt. GroupsAt is zero if the token has no whole list, and then the groups are unknown.
	Groups   []string
	GroupsAt time.Time
}

type claims struct {
	jwt.Claims
	Version   string            `json:"ver"`
	Tenant    string            `json:"tid"`
	ObjectID  string            `json:"oid"`
	Scopes    string            `json:"scp"`
	Nonce     string            `json:"nonce"`
	Groups    []string          `json:"groups"`
	HasGroups any               `json:"hasgroups"`
	Elsewhere map[string]string `json:"_claim_names"`
}

// Recognizes reports whether a token has the shape of Entra ID's. It checks nothing.
func (*Client) Recognizes(token string) bool {
	_, cl, err := parse(token, jwks.Algorithms)
	return err == nil && cl.Tenant != ""
}

// AccessToken checks a v1 or v2 access token that was issued to a person for this API.
func (c *Client) AccessToken(ctx context.Context, token string) (Person, error) {
	return c.verify(ctx, token, func(cl *claims) error {
		if strings.TrimSpace(cl.Scopes) == "" {
			return errors.New("it has no scope, so it is an ID token or an application's own")
		}
		return nil
	})
}

// IDToken checks the ID token of the log-in that sent nonce.
func (c *Client) IDToken(ctx context.Context, token, nonce string) (Person, error) {
	return c.verify(ctx, token, func(cl *claims) error {
		if nonce == "" || cl.Nonce != nonce {
			return errors.New("it was not issued for this log-in")
		}
		return nil
	})
}

// parse reads a token's claims without checking its signature.
func parse(text string, algorithms []jose.SignatureAlgorithm) (*jwt.JSONWebToken, *claims, error) {
	token, err := jwt.ParseSigned(text, algorithms)
	if err != nil {
		return nil, nil, err
	}
	cl := &claims{}
	return token, cl, token.UnsafeClaimsWithoutVerification(cl)
}

func (c *Client) verify(ctx context.Context, text string, fits func(*claims) error) (Person, error) {
	token, cl, err := parse(text, []jose.SignatureAlgorithm{jose.RS256})
	if err != nil {
		return Person{}, invalid(errNotSigned)
	}
	// The claims are checked before the signature, so that a token meant for somewhere else causes no fetch of keys.
	if err := errors.Join(c.addressed(cl), fits(cl)); err != nil {
		return Person{}, invalid(err)
	}
	if err := c.versions[cl.Version].Verify(ctx, token); errors.Is(err, jwks.ErrNotSigned) {
		return Person{}, invalid(errNotSigned)
	} else if err != nil {
		return Person{}, err
	}
	now := time.Now()
	switch {
	case cl.Expiry == nil || now.After(cl.Expiry.Time().Add(clockSkew)):
		return Person{}, invalid(errors.New("it has expired"))
	case cl.NotBefore != nil && now.Add(clockSkew).Before(cl.NotBefore.Time()):
		return Person{}, invalid(errors.New("it is not valid yet"))
	}
	return cl.person(), nil
}

var errNotSigned = errors.New("the tenant did not sign it")

func invalid(why error) error {
	return fault.New(fault.TokenInvalid, "the Entra ID token is refused: %s", strings.ReplaceAll(why.Error(), "\n", "; ")).
		Try("get a new access token for one of this broker's scopes, as a person")
}

// addressed checks that the claims come from the tenant, are meant for this app, and name someone.
func (c *Client) addressed(cl *claims) error {
	switch version := c.versions[cl.Version]; {
	case version == nil || cl.Issuer != version.Issuer || cl.Tenant != c.Tenant:
		return errors.New("it is from another tenant or issuer")
	case len(cl.Audience) != 1 || cl.Audience[0] != c.ClientID && (cl.Version != "1.0" || cl.Audience[0] != c.Audience):
		return errors.New("it is for another audience")
	case !IsID(cl.ObjectID):
		return errors.New("it has no object id")
	}
	return nil
}

func (cl *claims) person() Person {
	p := Person{ObjectID: cl.ObjectID}
	// An app can be set to list groups by name, and names are not unique.
	whole := cl.Groups != nil && cl.HasGroups == nil && cl.Elsewhere["groups"] == "" && !slices.ContainsFunc(cl.Groups, func(g string) bool { return !IsID(g) })
	if whole && cl.IssuedAt != nil && !cl.IssuedAt.Time().After(time.Now()) {
		p.Groups, p.GroupsAt = cl.Groups, cl.IssuedAt.Time()
	}
	return p
}

// IsID reports whether text is a GUID as Entra ID writes them.
func IsID(text string) bool {
	id, err := uuid.Parse(text)
	return err == nil && id.String() == text
}
