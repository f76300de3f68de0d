package share

import (
	"sync"
	"time"
)

// Lines limits, for each grant, how many lines of one kind the audit log takes. A grant may write a burst of them at once, and after that one in each interval.
type Lines struct {
	Burst    int
	Interval time.Duration

	mu sync.Mutex
	// restoredAt has, for each grant that wrote lately, the time at which it may write a whole burst again.
	restoredAt map[string]time.Time
}

// Take uses up one line of the grant's share, and reports whether there was one.
func (l *Lines) Take(grantID string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	restoredAt, ok := l.afterOneMore(grantID)
	if !ok {
		return false
	}
	if l.restoredAt == nil {
		l.restoredAt = map[string]time.Time{}
	}
	l.restoredAt[grantID] = restoredAt
	return true
}

// Left reports whether Take would succeed.
func (l *Lines) Left(grantID string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := l.afterOneMore(grantID)
	return ok
}

func (l *Lines) afterOneMore(grantID string) (restoredAt time.Time, allowed bool) {
	now := time.Now()
	owed := max(l.restoredAt[grantID].Sub(now), 0) + l.Interval
	return now.Add(owed), owed <= time.Duration(l.Burst)*l.Interval
}

// Sweep forgets the grants that have their whole share again.
func (l *Lines) Sweep() {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for grantID, restoredAt := range l.restoredAt {
		if restoredAt.Before(now) {
			delete(l.restoredAt, grantID)
		}
	}
}
