package audit

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	pageSize = 50
	// maxScan bounds the rows that one search reads, so its time does not grow with the log.
	maxScan = 10_000
)

// Page is part of the log, newest first.
type Page struct {
	Lines []Line
	// Older is the value of before that gets the next page. It is 0 when the page reaches the log's beginning.
	Older int64
}

// Search returns the newest entries that contain every word of text. If before is not 0, only entries with a lower seq are searched.
// The operator sees all entries, and anyone else their own. A page can be short, or empty, and still be followed by an older one.
func (l *Log) Search(ctx context.Context, actor identity.Actor, text string, before int64) (Page, error) {
	_ = l.Flush() // what is stored stays readable even if this fails
	head, err := readHead(ctx, l.db)
	if err != nil {
		return Page{}, err
	}
	if before <= 0 || before > head.seq {
		before = head.seq + 1
	}
	words := strings.Fields(strings.ToLower(text))
	var page Page
	var r row
	scanned := 0
	const query = `SELECT seq, line FROM audit WHERE seq < $1 ORDER BY seq DESC LIMIT $2`
	err = store.Each(ctx, l.db, query, []any{before, maxScan + 1}, []any{&r.seq, &r.line}, func() error {
		if scanned++; scanned > maxScan || len(page.Lines) == pageSize {
			page.Older = r.seq + 1
			return errEnough
		}
		if !actor.IsOperator() && gjson.Get(r.line, "actor").Str != actor.ID {
			return nil
		}
		lower := strings.ToLower(r.line)
		if slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(lower, word) }) {
			return nil
		}
		line, err := decode([]byte(r.line))
		page.Lines = append(page.Lines, line)
		return err
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return page, err
}
