//go:build !linux

package sandbox

// Shield does nothing here, since only Linux lets a process hide its memory from its own account.
func Shield() error { return nil }
