package store

import "context"

// Exclusive runs fn once nobody else is running one under the same name.
func (db *DB) Exclusive(ctx context.Context, name string, fn func() error) error {
	mine := make(chan struct{})
	for {
		other, taken := db.running.LoadOrStore(name, mine)
		if !taken {
			break
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	defer close(mine)
	defer db.running.Delete(name)
	return fn()
}
