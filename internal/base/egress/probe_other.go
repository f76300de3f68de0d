//go:build !unix

package egress

import (
	"errors"
	"net"
)

// canProbe is unset where a kept connection cannot be checked without waiting. All requests then go through http.Transport.
const canProbe = false

func readNow(net.Conn, []byte) (int, error) { return 0, errors.ErrUnsupported }
