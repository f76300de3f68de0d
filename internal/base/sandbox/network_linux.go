package sandbox

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// listenInside listens on each address inside the sandbox's empty network. It returns the listeners as a socket control
// message, for the parent process.
func listenInside(addresses []string) ([]byte, error) {
	if err := raiseLoopback(); err != nil {
		return nil, err
	}
	var fds []int
	for _, address := range addresses {
		fd, err := listenOn(strings.Replace(address, "localhost:", "127.0.0.1:", 1))
		if err != nil {
			return nil, fmt.Errorf("listen on %s: %w", address, err)
		}
		fds = append(fds, fd)
	}
	return unix.UnixRights(fds...), nil
}

func listenOn(address string) (fd int, _ error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	file, err := listener.(*net.TCPListener).File()
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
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

// relay joins each connection made inside the sandbox to the same address outside it, for as long as this process lives.
func relay(listener net.Listener, address string) {
	for {
		inside, err := listener.Accept()
		// The process has probably run out of descriptors, which may pass.
		if err != nil {
			time.Sleep(50 * time.Millisecond)
			continue
		}
		go func() {
			defer inside.Close()
			outside, err := new(net.Dialer).DialContext(context.Background(), "tcp", address)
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
