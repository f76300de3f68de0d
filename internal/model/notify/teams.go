package notify

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Bot names a Teams bot.
type Bot struct {
	AppID, Tenant, ServiceURL string
	// MultiTenant bots get their tokens from Microsoft's own tenant.
	MultiTenant bool
}

// Teams sends cards to each person's chat with the bot. Deliveries take turns, so it needs no lock.
type Teams struct {
	remote      Remote
	bot         Bot
	db          *store.DB
	chats       *seal.Table[string]
	directoryID func(ctx context.Context, userID string) (string, error)
	token       string
	renewAt     time.Time
}

// NewTeams returns the channel. directoryID gives a person's Entra object id, or "" if they have none.
func NewTeams(db *store.DB, keys *seal.Keys, remote Remote, bot Bot, directoryID func(context.Context, string) (string, error)) *Teams {
	return &Teams{remote: remote, bot: bot, db: db, chats: seal.NewTable[string](db, keys, "teams_chats", nil), directoryID: directoryID}
}

func (*Teams) audiences(to []string) [][]string { return slices.Collect(slices.Chunk(to, 1)) }

func (t *Teams) deliver(ctx context.Context, d *delivery) error {
	person, err := t.directoryID(ctx, d.To[0])
	if err != nil || person == "" {
		return err
	}
	key := t.bot.AppID + " " + person
	chat, err := t.chats.Get(ctx, t.db, key)
	if err != nil {
		return err
	}
	send := func(chat string) error {
		_, err := t.call(ctx, "/"+url.PathEscape(chat)+"/activities", object{"type": "message", "attachments": []object{{"contentType": CardType, "content": d.card()}}})
		return err
	}
	if chat != nil {
		if err := send(*chat); statusOf(err) != http.StatusNotFound {
			return final(err)
		}
	}
	opened, err := t.call(ctx, "", object{"bot": object{"id": "28:" + t.bot.AppID}, "members": []object{{"id": person}}, "channelData": object{"tenant": object{"id": t.bot.Tenant}}})
	if err != nil {
		return final(err)
	}
	if opened == "" {
		return errors.New("the answer named no chat")
	}
	if err := t.db.Write(ctx, store.Written, func(tx *store.Tx) error { return t.chats.Put(tx, key, &opened) }); err != nil {
		return err
	}
	return final(send(opened))
}

func statusOf(err error) int {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.status
	}
	return 0
}

// final marks the refusals that are about one person or one message. Those about the bot can be mended, and so are tried again.
func final(err error) error {
	r, ok := errors.AsType[*refusal](err)
	switch {
	case !ok || strings.Contains(string(r.body), "BotDisabledByAdmin"):
	case r.status == http.StatusForbidden, r.status == http.StatusNotFound:
		return fmt.Errorf("%w: %w; the person has blocked the bot, or lacks its app", errUndeliverable, err)
	case r.status == http.StatusRequestEntityTooLarge:
		return fmt.Errorf("%w: %w", errUndeliverable, err)
	}
	return err
}

// call posts under the service's conversations, and returns the id of what that made.
func (t *Teams) call(ctx context.Context, path string, in object) (string, error) {
	if err := t.logIn(ctx); err != nil {
		return "", err
	}
	body, err := json.Marshal(in)
	if err != nil {
		return "", err
	}
	header := typed(jsonType)
	header.Set("Authorization", "Bearer "+t.token)
	answer, err := t.remote.post(ctx, strings.TrimSuffix(t.bot.ServiceURL, "/")+"/v3/conversations"+path, header, body)
	if statusOf(err) == http.StatusUnauthorized {
		t.renewAt = time.Time{}
	}
	var made struct{ ID string }
	_ = json.Unmarshal(answer, &made) // a message may be taken with no body
	return made.ID, err
}

func (t *Teams) logIn(ctx context.Context) error {
	if time.Now().Before(t.renewAt) {
		return nil
	}
	secret, err := t.remote.Secret(ctx, "teams-client-secret")
	if err != nil {
		return err
	}
	tenant := t.bot.Tenant
	if t.bot.MultiTenant {
		tenant = "botframework.com"
	}
	form := url.Values{"grant_type": {"client_credentials"}, "client_id": {t.bot.AppID}, "client_secret": {secret}, "scope": {"https://api.botframework.com/.default"}}
	answer, err := t.remote.post(ctx, "https://login.microsoftonline.com/"+tenant+"/oauth2/v2.0/token", typed(formType), []byte(form.Encode()))
	if err != nil { // not wrapped, since its status says nothing of the message
		return errors.New("the bot got no token: " + err.Error() + "; check --teams-app-id, --teams-tenant and the operator secret teams-client-secret")
	}
	var issued struct {
		Token   string `json:"access_token"`
		Seconds int32  `json:"expires_in"`
	}
	if json.Unmarshal(answer, &issued) != nil || issued.Token == "" {
		return errors.New("the answer to the bot's log-in held no token")
	}
	t.token, t.renewAt = issued.Token, time.Now().Add(time.Duration(issued.Seconds)*time.Second/2)
	return nil
}
