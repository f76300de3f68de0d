package sandbox

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// listenAsBroker takes the broker's address in this empty network, and returns the listener as a control message.
func listenAsBroker(address string) ([]byte, error) {
	if err := raiseLoopback(); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", strings.Replace(address, "localhost:", "127.0.0.1:", 1))
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	file, err := listener.(*net.TCPListener).File()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	return unix.UnixRights(fd), err
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
}

// relay joins each connection made inside the sandbox to the broker, for as long as this process lives.
func relay(listener net.Listener, broker string) {
	for {
		inside, err := listener.Accept()
		if err != nil { // out of descriptors, for now
			time.Sleep(50 * time.Millisecond)
			continue
		}
		go func() {
			defer inside.Close()
			outside, err := new(net.Dialer).DialContext(context.Background(), "tcp", broker)
			if err != nil {
				return
			}
			defer outside.Close()
			sent := make(chan struct{})
			go func() {
				pour(outside, inside)
				close(sent)
			}()
			pour(inside, outside)
			<-sent
		}()
	}
}

// pour copies one direction. It passes an orderly end on as one, and breaks both connections on any other.
func pour(to, from net.Conn) {
	if _, err := io.Copy(to, from); errors.Join(err, to.(*net.TCPConn).CloseWrite()) != nil {
		_, _ = to.Close(), from.Close()
	}
}
