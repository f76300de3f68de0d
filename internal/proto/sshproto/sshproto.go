// Package sshproto is an SSH server to a caller, and the client of the real host. The private key or password stays in the broker.
//
// The connection is admitted once. Each command, shell, file transfer and forwarded port on it is then an action of its own.
package sshproto

import (
	"context"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	capabilityGit     = "ssh/git"
	capabilityExec    = "ssh/exec"
	capabilityShell   = "ssh/shell"
	capabilitySFTP    = "ssh/sftp"
	capabilityForward = "ssh/forward"
)

var allCapabilities = []string{capabilityGit, capabilityExec, capabilityShell, capabilitySFTP, capabilityForward}

const (
	// lastWordsTimeout is how long a client has to take the reason why its connection ends.
	lastWordsTimeout = 300 * time.Millisecond
	// refusalTimeout is how long a client that gets no connection to the host has to open a channel, on which it is told why.
	refusalTimeout = 10 * time.Second
	// channelMemory is what the SSH library may buffer for a channel: a window of 2 MiB from each side.
	channelMemory = 4 << 20
)

// Protocol is SSH.
type Protocol struct{}

// link is a caller's connection, joined to one with the host.
type link struct {
	session *connection.Session
	host    ssh.Conn
}

// Serve talks to one client until either side ends.
func (Protocol) Serve(ctx context.Context, caller *connection.Caller) {
	triedAndFailed := false
	client, channels, requests, err := ssh.NewServerConn(caller, serverConfig(caller, func() { triedAndFailed = true }))
	if err != nil {
		if triedAndFailed {
			_ = caller.Refuse(ctx, connection.ErrWrongPassword) // The client has been told in SSH's own way.
		}
		return
	}
	defer client.Close()
	session, err := caller.Open(ctx, allCapabilities...)
	if err != nil {
		turnAway(caller, channels, requests, err)
		return
	}
	host, err := logIn(session)
	if err != nil {
		session.End(err)
		turnAway(caller, channels, requests, err)
		return
	}
	defer session.End(nil)
	go func() {
		_ = host.Wait() // However the host's connection ends, the caller's ends with it.
		session.Cancel(fault.New(fault.UpstreamUnreachable, "%s closed the connection", session.Host).Try("connect again"))
	}()
	stop := context.AfterFunc(session.Context(), func() { _ = caller.SetDeadline(time.Now().Add(lastWordsTimeout)) })
	defer stop()
	(&link{session, host}).serve(channels, requests)
}

// turnAway tells a client why it gets no connection. A refused channel is the one place where every client shows a reason.
func turnAway(caller *connection.Caller, channels <-chan ssh.NewChannel, requests <-chan *ssh.Request, reason error) {
	_ = caller.SetDeadline(time.Now().Add(refusalTimeout)) // If this fails, the connection is closed already.
	go ssh.DiscardRequests(requests)
	for channel := range channels {
		reject(channel, reason)
	}
}

func reject(channel ssh.NewChannel, reason error) {
	_ = channel.Reject(ssh.Prohibited, connection.Explain(reason)) // If this fails, the client has left.
}

// serve returns when the client's connection has closed, and all that ran on it has ended.
func (l *link) serve(channels <-chan ssh.NewChannel, requests <-chan *ssh.Request) {
	var running sync.WaitGroup
	running.Go(func() { l.refuseRequests(requests) })
	memory := share.Amount{Memory: channelMemory}
	for channel := range channels {
		if err := l.session.Share.Take(memory); err != nil {
			reject(channel, l.refuse("CHANNEL", fault.From(err).Try("close some SSH sessions or forwarded connections, each of which counts as %d MiB", channelMemory>>20)))
			continue
		}
		running.Go(func() {
			defer l.session.Share.GiveBack(memory)
			switch channel.ChannelType() {
			case "session":
				l.serveSession(channel)
			case "direct-tcpip":
				l.serveForward(channel)
			default:
				reject(channel, l.refuse("CHANNEL", notOffered("a channel of the type "+channel.ChannelType())))
			}
		})
	}
	l.session.Cancel(nil)
	running.Wait()
}

// refuseRequests answers the requests that are for the whole connection. A refusal is also the usual answer to a keep-alive.
func (l *link) refuseRequests(requests <-chan *ssh.Request) {
	for request := range requests {
		if request.Type == "tcpip-forward" || request.Type == "streamlocal-forward@openssh.com" {
			_ = l.refuse("LISTEN", notOffered("forwarding from the host to the caller")) // SSH's answer has no room for the reason.
		}
		_ = request.Reply(false, nil)
	}
}

func notOffered(what string) error {
	return fault.Policy("%s is not offered", fault.Clip(what, 100)).Try("use a command, a shell, sftp, or forwarding to a TCP port with -L, -D or -W")
}

// refuse records the protocol's own refusal, and returns the error to tell the client.
func (l *link) refuse(verb string, reason error) error {
	_, err := l.session.Begin(&connection.Statement{Verb: verb, Problem: reason}, allCapabilities...)
	return err
}
