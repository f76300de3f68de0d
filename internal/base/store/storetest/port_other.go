//go:build !linux

package storetest

import (
	"net"
	"testing"
)

// Port returns a TCP port on loopback that is free now. Only Linux can hold one for another process.
func Port(t testing.TB) int {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}
