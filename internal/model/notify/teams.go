package notify

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/outside/teams"
)

// Teams sends cards to each person's chat with the bot.
type Teams struct {
	client      *teams.Client
	buttons     Buttons
	db          *store.DB
	chats       *seal.Table[string]
	directoryID func(ctx context.Context, userID string) (string, error)
}

// NewTeams returns the channel. directoryID gives a person's Entra object id, or "" if they have none.
func NewTeams(db *store.DB, keys *seal.Keys, client *teams.Client, directoryID func(context.Context, string) (string, error)) *Teams {
	return &Teams{client: client, buttons: NewButtons(keys), db: db, chats: seal.NewTable[string](db, keys, "teams_chats", nil), directoryID: directoryID}
}

func (*Teams) audiences(to []string) [][]string { return slices.Collect(slices.Chunk(to, 1)) }

func (t *Teams) deliver(ctx context.Context, d *delivery) error {
	person, err := t.directoryID(ctx, d.To[0])
	if err != nil || person == "" {
		return err
	}
	err = t.send(ctx, person, d.card(t.buttons, person))
	if errors.Is(err, teams.ErrNoChat) || errors.Is(err, teams.ErrBlocked) || errors.Is(err, teams.ErrTooLarge) {
		return fmt.Errorf("%w: %w", errUndeliverable, err)
	}
	return err
}

// send uses the stored chat with a person, and opens a new chat if there is none or Teams no longer knows it.
func (t *Teams) send(ctx context.Context, person string, card object) error {
	key := t.client.AppID + " " + person
	stored, err := t.chats.Get(ctx, t.db, key)
	if err != nil {
		return err
	}
	if stored != nil {
		if err := t.client.SendCard(ctx, *stored, card); !errors.Is(err, teams.ErrNoChat) {
			return err
		}
	}
	chat, err := t.client.OpenChat(ctx, person)
	if err != nil {
		return err
	}
	if err := t.db.Write(ctx, store.Written, func(tx *store.Tx) error { return t.chats.Put(tx, key, &chat) }); err != nil {
		return err
	}
	return t.client.SendCard(ctx, chat, card)
}
