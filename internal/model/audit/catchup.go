package audit

// CatchUp waits until all that was handed to Later or Linger is written. Unlike Flush, it starts no transaction when
// nothing is waiting, so a caller who only reads cannot use it to take the write lock.
func (l *Log) CatchUp() error {
	// Taking the turn waits for the batch that is being written, which Backlog does not count.
	l.queue.turn.Lock()
	waiting := l.Backlog()
	l.queue.turn.Unlock()
	if waiting == 0 {
		return nil
	}
	return l.Flush()
}
