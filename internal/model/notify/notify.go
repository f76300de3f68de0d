// Package notify tells people what waits for them: in their inbox, and through the operator's channels.
package notify

import (
	"context"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	maxTitleBytes = 200
	maxTextBytes  = 4000
	inboxSize     = 100
	keptFor       = 30 * 24 * time.Hour
)

// Message is something to tell. It must contain no secret, since it leaves the broker.
type Message struct {
	// To lists user ids, or "operator".
	To                 []string
	Event, Title, Text string
	// Path is the page in the console to which the message links.
	Path string
	// Decide is the id of a request that the recipients may approve or deny, if any.
	Decide string
}

// Notification is a message in one person's inbox.
type Notification struct {
	ID        string    `json:"id"`
	User      string    `json:"user"`
	Event     string    `json:"event"`
	Title     string    `json:"title"`
	Text      string    `json:"text"`
	Path      string    `json:"path"`
	CreatedAt time.Time `json:"createdAt"`
	Read      bool      `json:"read"`
}

// Service keeps the inboxes and the outbox.
type Service struct {
	// Channels lists the ways out of the broker by name. Deliver is called for each one separately.
	Channels map[string]Channel

	db      *store.DB
	linkURL string
	inbox   *seal.Table[Notification]
	outbox  *seal.Table[delivery]
}

// New returns the notifications in db. Links lead to the console at linkURL.
func New(db *store.DB, keys *seal.Keys, linkURL string) *Service {
	return &Service{
		Channels: map[string]Channel{}, db: db, linkURL: linkURL,
		inbox: seal.NewTable(db, keys, "notifications", func(n *Notification) []any {
			return []any{n.User, n.Event, n.CreatedAt.UnixMicro()}
		}, "user_id", "event", "created_at"),
		outbox: seal.NewTable(db, keys, "outbox", func(d *delivery) []any {
			return []any{d.Channel, d.CreatedAt.UnixMicro(), d.DueAt.UnixMicro()}
		}, "channel", "created_at", "due_at"),
	}
}

// Send puts a message into its recipients' inboxes and into the outbox. It only writes rows, in the caller's transaction,
// so the message exists if and only if the caller's change does.
func (s *Service) Send(tx *store.Tx, m Message) error {
	now := time.Now().UTC()
	m.To = slices.Compact(slices.Sorted(slices.Values(m.To)))
	m.Title, m.Text = fault.Clip(fault.Printable(m.Title), maxTitleBytes), fault.Clip(fault.PrintableLines(m.Text), maxTextBytes)
	for _, user := range m.To {
		n := &Notification{ID: uuid.NewString(), User: user, Event: m.Event, Title: m.Title, Text: m.Text, Path: m.Path, CreatedAt: now}
		if err := s.inbox.Append(tx, n.ID, n); err != nil {
			return err
		}
	}
	for name, channel := range s.Channels {
		for _, to := range channel.audiences(m.To) {
			d := &delivery{ID: uuid.NewString(), Channel: name, Message: m, Link: s.linkURL + m.Path, CreatedAt: now, DueAt: now}
			d.To = to
			if err := s.outbox.Append(tx, d.ID, d); err != nil {
				return err
			}
		}
	}
	return nil
}

// SendUpTo is Send for what strangers or programs can cause.
// It leaves out anyone who was told of the same event perHour times in the last hour.
func (s *Service) SendUpTo(tx *store.Tx, perHour int, m Message) error {
	var to []string
	for _, user := range m.To {
		had, err := store.One[int](tx.Context(), tx, `SELECT COUNT(*) FROM notifications WHERE user_id = $1 AND created_at > $2 AND event = $3`,
			user, time.Now().Add(-time.Hour).UnixMicro(), m.Event)
		if err != nil {
			return err
		}
		if had < perHour {
			to = append(to, user)
		}
	}
	if len(to) == 0 {
		return nil
	}
	m.To = to
	return s.Send(tx, m)
}

// Inbox returns a person's latest notifications, newest first.
func (s *Service) Inbox(ctx context.Context, userID string) ([]Notification, error) {
	list := []Notification{}
	// MarkRead marks everything, so the unread notifications are always the newer ones.
	for _, read := range []int{0, 1} {
		found, err := s.inbox.Where(ctx, s.db, `WHERE user_id = $1 AND was_read = $2 ORDER BY created_at DESC LIMIT $3`, userID, read, inboxSize-len(list))
		if err != nil {
			return nil, err
		}
		for _, n := range found {
			n.Read = read == 1
			if n.User == userID {
				list = append(list, *n)
			}
		}
	}
	return list, nil
}

// Unread counts what came since a person's last MarkRead.
func (s *Service) Unread(ctx context.Context, userID string) (int, error) {
	return store.One[int](ctx, s.db, `SELECT COUNT(*) FROM notifications WHERE user_id = $1 AND was_read = 0`, userID)
}

// MarkRead marks all of a person's notifications.
func (s *Service) MarkRead(ctx context.Context, userID string) error {
	return s.db.Write(ctx, store.Written, func(tx *store.Tx) error {
		return tx.Exec(`UPDATE notifications SET was_read = 1 WHERE user_id = $1 AND was_read = 0`, userID)
	})
}

// Prune deletes what is older than a month, delivered or not.
func (s *Service) Prune(ctx context.Context) error {
	before := time.Now().Add(-keptFor).UnixMicro()
	return s.db.Write(ctx, store.Written, func(tx *store.Tx) error {
		if err := tx.Exec(`DELETE FROM notifications WHERE created_at < $1`, before); err != nil {
			return err
		}
		return tx.Exec(`DELETE FROM outbox WHERE created_at < $1`, before)
	})
}
