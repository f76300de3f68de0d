//go:build !linux

package sandbox

// Shield has no counterpart outside Linux.
func Shield() error { return nil }
