//go:build !unix

package descriptors

// systemLimit returns the ceiling, because Windows sets no limit on a process's sockets.
func systemLimit() uint64 { return ceiling }
