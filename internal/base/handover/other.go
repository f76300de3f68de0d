//go:build !unix

package handover

import (
	"errors"
	"net"
)

// Supported reports whether this system can hand a connection over.
const Supported = false

// Send always fails on this system.
func Send(*net.UnixConn, *net.TCPConn) error { return errors.ErrUnsupported }

// Receive always fails on this system.
func Receive(*net.UnixConn) (net.Conn, error) { return nil, errors.ErrUnsupported }
