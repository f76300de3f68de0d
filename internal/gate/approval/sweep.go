package approval

import (
	"context"
	"errors"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Source is a table in which requests are stored.
type Source interface {
	// Due returns the requests that may have passed their deadline. The sweep checks each of them.
	Due(ctx context.Context, now time.Time) ([]Request, error)
}

// Request is a stored request, as the sweep sees it.
type Request interface {
	Standing() Standing
	// Reload reads the request again inside a transaction, since someone may have answered it meanwhile.
	Reload(tx *audit.Tx) error
	// Expire stores the request as expired, ends whatever it gave out, and fills in the audit entry.
	Expire(tx *audit.Tx, entry *audit.Entry) error
}

// Track adds a source to those that Sweep reads. It must be called before the first sweep.
func (d *Desk) Track(source Source) { d.sources = append(d.sources, source) }

// Sweep ends every request whose time is over. It is safe to repeat, and one request's failure does not stop the others.
func (d *Desk) Sweep(ctx context.Context) error {
	var failures []error
	for _, source := range d.sources {
		now := time.Now()
		due, err := source.Due(ctx, now)
		failures = append(failures, err)
		for _, request := range due {
			if request.Standing().Overdue(now) {
				failures = append(failures, d.expire(ctx, request))
			}
		}
	}
	return errors.Join(failures...)
}

// errNotOverdue rolls back the sweep's transaction, with its audit entry, when someone else changed the request first.
var errNotOverdue = errors.New("the request is no longer overdue")

func (d *Desk) expire(ctx context.Context, request Request) error {
	err := d.Log.Change(ctx, identity.System, "request.expire", func(tx *audit.Tx, entry *audit.Entry) error {
		if err := request.Reload(tx); err != nil {
			return err
		}
		if !request.Standing().Overdue(tx.Now) {
			return errNotOverdue
		}
		return request.Expire(tx, entry)
	})
	if errors.Is(err, errNotOverdue) {
		return nil
	}
	return err
}
