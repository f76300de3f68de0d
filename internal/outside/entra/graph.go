package entra

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	maxPages = 500
	// readTimeout bounds one reading of someone's groups, with all its pages and waits.
	readTimeout = 30 * time.Second
)

// Member is a person of the tenant itself.
type Member struct {
	// PrincipalName is set by the tenant's admins, in a domain that the tenant has proved to own.
	PrincipalName string `json:"userPrincipalName"`
	Name          string `json:"displayName"`
}

func userAddress(objectID string) string { return graphSite + "/v1.0/users/" + objectID }

// Member looks someone up, and refuses a guest, whose name another organisation controls.
func (c *Client) Member(ctx context.Context, objectID string) (Member, error) {
	var user struct {
		Member
		Type string `json:"userType"`
	}
	if err := c.graph(ctx, userAddress(objectID)+"?$select=userPrincipalName,displayName,userType", &user); err != nil {
		return Member{}, explain(err, true)
	}
	if user.Type != "Member" || strings.Contains(strings.ToUpper(user.PrincipalName), "#EXT#") {
		return Member{}, fault.Policy("a guest of the tenant may not log in through Entra ID").Try("an admin invites them to add a passkey")
	}
	return user.Member, nil
}

// Groups returns the object ids of all of a person's groups, nested ones included, or fails.
func (c *Client) Groups(ctx context.Context, objectID string) ([]string, error) {
	reading := c.reading.DoChan(objectID, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readTimeout) // others may be waiting for it
		defer cancel()
		return c.readGroups(ctx, objectID)
	})
	select {
	case read := <-reading:
		groups, _ := read.Val.([]string)
		return groups, read.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// readGroups uses no cast and no query option, since those read an index that can lag.
func (c *Client) readGroups(ctx context.Context, objectID string) ([]string, error) {
	groups, address := []string{}, userAddress(objectID)+"/transitiveMemberOf"
	for n := range maxPages {
		var page struct {
			Next  string `json:"@odata.nextLink"`
			Value []struct {
				Type string `json:"@odata.type"`
				ID   string `json:"id"`
			} `json:"value"`
		}
		err := c.graph(ctx, address, &page)
		if err == nil && page.Value == nil {
			err = errors.New("a page holds no list")
		}
		if err != nil {
			return nil, explain(err, n == 0)
		}
		for _, item := range page.Value {
			if item.Type == "#microsoft.graph.group" {
				groups = append(groups, strings.ToLower(item.ID))
			}
		}
		if address = page.Next; address == "" {
			return groups, nil
		}
	}
	return nil, explain(errors.New("the pages do not end"), false)
}

// explain words a failure. A 404 means that the person is gone only where the person was asked for, not a later page.
func explain(err error, aboutPerson bool) error {
	next := "try again later"
	switch r, _ := errors.AsType[refusal](err); {
	case r.status == http.StatusNotFound && aboutPerson:
		return fault.New(fault.NotFound, "the directory has no such person").Try("ask an admin")
	case r.status == http.StatusForbidden:
		next = "the operator grants the app Graph's application permission User.Read.All"
	case errors.Is(err, errNoAppToken):
		next = "the operator checks the secret entra-client-secret"
	}
	return fault.New(fault.UpstreamUnreachable, "Microsoft Graph could not be read: %s", fault.Clip(err.Error(), 200)).Try("%s", next)
}
