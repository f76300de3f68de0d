package storetest

import (
	"syscall"
	"testing"
)

// Port reserves a TCP port on loopback until the test ends, for a server that starts later or restarts.
//
// It is held by a socket that is bound and never listens. The kernel then gives the port to no other test's listener
// or connection, while a server that names it can listen there, since both set SO_REUSEADDR.
func Port(t testing.TB) int {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatalf("reserve a port: %v", err)
		}
	}
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	check(err)
	t.Cleanup(func() { _ = syscall.Close(fd) })
	check(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	check(syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(fd)
	check(err)
	return bound.(*syscall.SockaddrInet4).Port
}
