// Package teams is a bot in Microsoft Teams: it sends cards to people's chats, and checks that an activity came from Teams.
package teams

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/outside/jwks"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

// Bot names a Teams bot.
type Bot struct {
	AppID, Tenant, ServiceURL string
	// MultiTenant is set for a bot that gets its tokens from Microsoft's own tenant.
	MultiTenant bool
}

// Client speaks to Teams as one bot.
type Client struct {
	Bot
	app   oauth.App
	token oauth.AppToken
	keys  *jwks.Set
}

// New returns a client. secret returns the bot's client secret.
func New(bot Bot, client *http.Client, secret func(context.Context) (string, error)) *Client {
	tenant := bot.Tenant
	if bot.MultiTenant {
		tenant = "botframework.com"
	}
	return &Client{
		Bot: bot,
		app: oauth.App{
			HTTP: client, TokenURL: "https://login.microsoftonline.com/" + tenant + "/oauth2/v2.0/token",
			ClientID: bot.AppID, Scope: "https://api.botframework.com/.default", Secret: secret,
		},
		keys: &jwks.Set{Name: "Teams", HTTP: client, Discovery: discoveryURL, Accept: endorsedForTeams, Quiet: 30 * time.Second},
	}
}

// The failures that sending again cannot mend.
var (
	ErrNoChat   = errors.New("the chat does not exist, or the person lacks the bot's app")
	ErrBlocked  = errors.New("the person has blocked the bot, or lacks its app")
	ErrTooLarge = errors.New("the message is too large")
)

type object = map[string]any

// OpenChat opens the bot's chat with the person who has an Entra object id, and returns the chat's id.
func (c *Client) OpenChat(ctx context.Context, objectID string) (string, error) {
	var chat struct{ ID string }
	members := object{"bot": object{"id": "28:" + c.AppID}, "members": []object{{"id": objectID}}, "channelData": object{"tenant": object{"id": c.Tenant}}}
	if err := c.post(ctx, "", members, &chat); err != nil {
		return "", err
	}
	if chat.ID == "" {
		return "", errors.New("the answer named no chat")
	}
	return chat.ID, nil
}

// SendCard sends an Adaptive Card to a chat.
func (c *Client) SendCard(ctx context.Context, chatID string, card any) error {
	message := object{"type": "message", "attachments": []object{{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}}}
	return c.post(ctx, "/"+url.PathEscape(chatID)+"/activities", message, nil)
}

// post calls a path under the service's conversations.
func (c *Client) post(ctx context.Context, path string, in object, out any) error {
	token, err := c.token.Get(ctx, c.app)
	if err != nil {
		return fmt.Errorf("%w; check --teams-app-id, --teams-tenant and the operator secret teams-client-secret", err)
	}
	address := strings.TrimSuffix(c.ServiceURL, "/") + "/v3/conversations" + path
	err = remote.Call(ctx, c.app.HTTP, remote.Request{URL: address, Bearer: token, JSON: in}, out)
	switch refusal := remote.Refusal(err); {
	case refusal.Status == http.StatusUnauthorized:
		c.token.Reject(token)
	case refusal.Status == http.StatusNotFound:
		return fmt.Errorf("%w: %w", err, ErrNoChat)
	case refusal.Status == http.StatusRequestEntityTooLarge:
		return fmt.Errorf("%w: %w", err, ErrTooLarge)
	// An admin can turn the bot on again, so that refusal is not final.
	case refusal.Status == http.StatusForbidden && gjson.GetBytes(refusal.Body, "error.code").Str != "BotDisabledByAdmin":
		return fmt.Errorf("%w: %w", err, ErrBlocked)
	}
	return err
}
