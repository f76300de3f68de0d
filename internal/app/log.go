package app

import (
	"context"
	"io"
	"log"
	"log/slog"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/rate"
)

// repeatsPerMinute limits how often one message is logged, so that neither an outage nor a stranger can fill the disk with it.
const repeatsPerMinute = 120

// LogTo sends the broker's log to w, as JSON Lines.
func LogTo(w io.Writer) {
	slog.SetDefault(slog.New(&sparingLog{Handler: slog.NewJSONHandler(w, nil)}))
	log.SetOutput(&libraryLog{})
}

// sparingLog drops a warning or error that is repeated too often.
type sparingLog struct {
	slog.Handler
	repeats rate.Windows
}

func (l *sparingLog) Handle(ctx context.Context, r slog.Record) error {
	if r.Level < slog.LevelWarn || l.repeats.Take(rate.Limit{Key: r.Message, PerMinute: repeatsPerMinute}) == nil {
		return l.Handler.Handle(ctx, r)
	}
	return nil
}

// libraryLog takes the messages of net/http, and cuts each where it begins to quote a peer, who may be echoing a key. The messages
// differ by the peer's port, so they all count as repeats of one message.
type libraryLog struct{ repeats rate.Windows }

func (l *libraryLog) Write(line []byte) (int, error) {
	if l.repeats.Take(rate.Limit{PerMinute: repeatsPerMinute}) == nil {
		text, _, _ := strings.Cut(string(line), `"`)
		slog.Warn(strings.TrimSpace(text))
	}
	return len(line), nil
}
