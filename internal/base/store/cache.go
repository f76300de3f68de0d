package store

import "sync"

// Cache is a bounded, read-through cache. Its values are shared, so nobody may change them.
type Cache[K comparable, V any] struct {
	limit   int
	mu      sync.RWMutex
	entries map[K]V
	// changes counts invalidations, so that a load which raced with one is not kept.
	changes uint64
}

// NewCache returns a cache of at most limit entries.
func NewCache[K comparable, V any](limit int) *Cache[K, V] {
	return &Cache[K, V]{limit: limit, entries: map[K]V{}}
}

// Get returns the value for key, loading it on a miss. Errors are not kept.
func (c *Cache[K, V]) Get(key K, load func() (V, error)) (V, error) {
	c.mu.RLock()
	v, ok := c.entries[key]
	changes := c.changes
	c.mu.RUnlock()
	if ok {
		return v, nil
	}
	v, err := load()
	if err != nil {
		return v, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if first, ok := c.entries[key]; ok {
		return first, nil
	}
	if c.changes != changes {
		return v, nil
	}
	if len(c.entries) >= c.limit {
		for victim := range c.entries { // the order of a map is random enough for choosing what to evict
			delete(c.entries, victim)
			break
		}
	}
	c.entries[key] = v
	return v, nil
}

// Forget drops one entry.
func (c *Cache[K, V]) Forget(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	delete(c.entries, key)
}

// Clear drops every entry.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	clear(c.entries)
}
