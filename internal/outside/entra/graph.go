package entra

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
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
// It fails with fault.NotFound if their account is deleted or disabled.
func (c *Client) Groups(ctx context.Context, objectID string) ([]string, error) {
	reading := c.reading.DoChan(objectID, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readTimeout) // Other callers may be waiting for this reading.
		defer cancel()
		if err := c.checkEnabled(ctx, objectID); err != nil {
			return nil, err
		}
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

// checkEnabled is needed because Graph goes on listing the groups of a disabled account.
func (c *Client) checkEnabled(ctx context.Context, objectID string) error {
	var user struct {
		Enabled *bool `json:"accountEnabled"`
	}
	if err := c.graph(ctx, userAddress(objectID)+"?$select=accountEnabled", &user); err != nil {
		return explain(err, true)
	}
	if user.Enabled != nil && !*user.Enabled {
		return fault.New(fault.NotFound, "this person's account in the directory is disabled").Try("ask an admin")
	}
	return nil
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
			err = errors.New("a page has no list")
		}
		if err != nil {
			return nil, explain(err, n == 0)
		}
		for _, item := range page.Value {
			if item.Type == "#microsoft.graph.group" {
				groups = append(groups, strings.ToLower(item.ID))
			}
		}
		address = page.Next
		if address == "" {
			return groups, nil
		}
	}
	return nil, explain(errors.New("the pages do not end"), false)
}

// explain turns a failure into a fault. A 404 means that the person is gone only if aboutPerson is set, and not for a later page of their groups.
func explain(err error, aboutPerson bool) error {
	next := "try again later"
	switch status := remote.Refusal(err).Status; {
	case status == http.StatusNotFound && aboutPerson:
		return fault.New(fault.NotFound, "the directory has no such person").Try("ask an admin")
	case status == http.StatusForbidden:
		next = "the operator grants the app Graph's application permission User.Read.All"
	case errors.Is(err, oauth.ErrNoAppToken):
		next = "the operator checks the secret entra-client-secret"
	}
	return fault.New(fault.UpstreamUnreachable, "Microsoft Graph could not be read: %s", fault.Clip(err.Error(), 200)).Try("%s", next)
}
