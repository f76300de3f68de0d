package sandbox

import (
	"context"
	"io"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// listenAsBroker listens on the broker's address inside the sandbox's empty network. It returns the listener as a socket control
// message, for the parent process.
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
		// The process has probably run out of descriptors, which may pass.
		if err != nil {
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

// pour copies one direction of a connection. It passes an orderly end on to the other side, and closes both connections after any
// error.
func pour(to, from net.Conn) {
	_, err := io.Copy(to, from)
	if err == nil {
		err = to.(*net.TCPConn).CloseWrite()
	}
	if err != nil {
		_, _ = to.Close(), from.Close()
	}
}
