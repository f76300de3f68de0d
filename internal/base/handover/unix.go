//go:build unix

package handover

import (
	"errors"
	"net"
	"os"
	"syscall"
)

// Supported reports whether this system can hand a connection over.
const Supported = true

// Send gives the other end of the channel a copy of the connection.
func Send(channel *net.UnixConn, conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	// A descriptor can travel only with at least one byte.
	err = raw.Control(func(fd uintptr) { _, _, sendErr = channel.WriteMsgUnix([]byte{0}, syscall.UnixRights(int(fd)), nil) })
	return errors.Join(err, sendErr)
}

var errNoConnection = errors.New("what was handed over is not one TCP connection")

// Receive returns the connection that the other end of the channel has sent.
func Receive(channel *net.UnixConn) (net.Conn, error) {
	const descriptorBytes = 4
	control := make([]byte, syscall.CmsgSpace(descriptorBytes))
	_, n, _, _, err := channel.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return nil, err
	}
	messages, err := syscall.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return nil, errNoConnection
	}
	descriptors, err := syscall.ParseUnixRights(&messages[0])
	if err != nil {
		return nil, err
	}
	var files []*os.File
	for _, fd := range descriptors {
		file := os.NewFile(uintptr(fd), "connection")
		defer file.Close()
		files = append(files, file)
	}
	if len(files) != 1 {
		return nil, errNoConnection
	}
	conn, err := net.FileConn(files[0])
	if _, isTCP := conn.(*net.TCPConn); err == nil && !isTCP {
		return nil, errors.Join(errNoConnection, conn.Close())
	}
	return conn, err
}
