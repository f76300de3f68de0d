package audit

import (
	"context"
	"crypto/aes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Filter selects entries. Its zero value selects all.
type Filter struct {
	After               int64
	Since, Until        time.Time
	GrantID, Credential string
	// Last, if above zero, keeps only that many of the newest entries.
	Last int
}

func (f Filter) matches(line string) bool {
	stamp := func() string { return gjson.Get(line, "time").Str }
	return (f.GrantID == "" || gjson.Get(line, "grantId").Str == f.GrantID) &&
		(f.Credential == "" || gjson.Get(line, "credential").Str == f.Credential) &&
		(f.Since.IsZero() || stamp() >= f.Since.UTC().Format(TimeFormat)) &&
		(f.Until.IsZero() || stamp() < f.Until.UTC().Format(TimeFormat))
}

type row struct {
	link
	line string
}

var errEnough = errors.New("enough rows")

// walk visits the rows above after that exist when it starts, until fn returns errEnough. It reads by
// one page at a time, so a slow reader keeps no transaction open and memory stays flat.
func (l *Log) walk(ctx context.Context, after int64, backwards bool, fn func(row) error) error {
	head, err := readHead(ctx, l.db)
	if err != nil {
		return err
	}
	query := `SELECT seq, line, hash FROM audit WHERE seq > $1 AND seq <= $2 ORDER BY seq`
	if backwards {
		query += ` DESC`
	}
	var page []row
	for upTo := head.seq; ; page = page[:0] {
		var r row
		err := store.Each(ctx, l.db, query+` LIMIT 1000`, []any{after, upTo}, []any{&r.seq, &r.line, &r.hash}, func() error {
			page = append(page, r)
			return nil
		})
		if err != nil || len(page) == 0 {
			return err
		}
		for _, r := range page {
			if err := fn(r); errors.Is(err, errEnough) {
				return nil
			} else if err != nil {
				return err
			}
		}
		if backwards {
			upTo = r.seq - 1
		} else {
			after = r.seq
		}
	}
}

// readable checks that actor may read the log, and that the log is up to date.
func (l *Log) readable(actor identity.Actor) error {
	if err := actor.RequireOperator(); err != nil {
		return fault.From(err).Try("your own entries are on the console's Audit page: keyvalet console")
	}
	_ = l.Flush() // what is on disk stays readable when the disk is full
	return nil
}

// Export calls fn with each selected line, oldest first.
func (l *Log) Export(ctx context.Context, actor identity.Actor, f Filter, fn func(line string) error) error {
	if err := l.readable(actor); err != nil {
		return err
	}
	if f.Last > 0 {
		found := 0
		err := l.walk(ctx, f.After, true, func(r row) error {
			if f.matches(r.line) {
				if found++; found == f.Last {
					f.After = r.seq - 1
					return errEnough
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return l.walk(ctx, f.After, false, func(r row) error {
		if !f.matches(r.line) {
			return nil
		}
		return fn(r.line)
	})
}

// clockSlack is how far apart the clocks of two nodes may be without OfGrant missing a line.
const clockSlack = time.Hour

// OfGrant calls fn with each line of a grant, oldest first. It reads only what was logged since the grant was created.
// The caller must have checked that the grant is its actor's.
func (l *Log) OfGrant(ctx context.Context, grantID string, created time.Time, fn func(Line) error) error {
	_ = l.Flush() // What is stored stays readable even if this fails.
	start := created.Add(-clockSlack).UTC().Format(TimeFormat)
	var after int64
	err := l.walk(ctx, 0, true, func(r row) error {
		if gjson.Get(r.line, "time").Str < start {
			after = r.seq
			return errEnough
		}
		return nil
	})
	if err != nil {
		return err
	}
	return l.walk(ctx, after, false, func(r row) error {
		if gjson.Get(r.line, "grantId").Str != grantID {
			return nil
		}
		line, err := decode([]byte(r.line))
		if err != nil {
			return err
		}
		return fn(line)
	})
}

// NewRequestID returns an id that contains, encrypted, the log's length so far. Find starts reading there, and so needs no index.
func (l *Log) NewRequestID() string {
	var id [aes.BlockSize]byte
	binary.BigEndian.PutUint64(id[:], uint64(l.seq.Load()))
	rand.Read(id[8:])
	l.ids.Encrypt(id[:], id[:])
	return hex.EncodeToString(id[:])
}

// Find returns a request's entries, from its call to its result if it has one yet.
func (l *Log) Find(ctx context.Context, actor identity.Actor, requestID string) ([]Line, error) {
	if err := l.readable(actor); err != nil {
		return nil, err
	}
	after := int64(math.MaxInt64)
	if id, err := hex.DecodeString(requestID); err == nil && len(id) == aes.BlockSize {
		l.ids.Decrypt(id, id)
		after = int64(binary.BigEndian.Uint64(id) & math.MaxInt64)
	}
	var found []Line
	err := l.walk(ctx, after, false, func(r row) error {
		// A call's look-ups are logged before the call itself, and callers rely on the call being the first line.
		if gjson.Get(r.line, "requestId").Str != requestID || gjson.Get(r.line, "event").Str == EventLookUp {
			return nil
		}
		line, err := decode([]byte(r.line))
		found = append(found, line)
		if err == nil && (line.Event == EventResult || line.Event == EventCall && line.Decision == Refused) {
			return errEnough
		}
		return err
	})
	if err == nil && len(found) == 0 {
		err = fault.New(fault.NotFound, "no call with that request id is on record").
			Try("a call with an unknown token is only counted, and so are most with a token that has ended; check with `keyvalet grant list --all`, or mint a new token")
	}
	return found, err
}
