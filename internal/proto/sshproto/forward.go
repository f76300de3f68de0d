package sshproto

import (
	"math"
	"net"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

var targetPattern = lazy.Regexp(`^[\w.:-]{1,253}$`)

// serveForward has the host connect to a TCP port for the client, as `ssh -L`, -D and -W ask.
func (l *link) serveForward(channel ssh.NewChannel) {
	var target struct {
		Host       string
		Port       uint32
		OriginHost string
		OriginPort uint32
	}
	if ssh.Unmarshal(channel.ExtraData(), &target) != nil || !targetPattern().MatchString(target.Host) || target.Port > math.MaxUint16 {
		reject(channel, l.refuse("FORWARD", fault.Invalid("the address to forward to is malformed").Try("give it as HOST:PORT")))
		return
	}
	target.Host, target.OriginHost = strings.ToLower(target.Host), "127.0.0.1"
	address := net.JoinHostPort(target.Host, strconv.Itoa(int(target.Port)))
	part, err := l.begin(&action{verb: "FORWARD", command: address, capabilities: []string{capabilityForward}, writes: true})
	if err != nil {
		reject(channel, err)
		return
	}
	host, hostRequests, err := l.host.OpenChannel(channel.ChannelType(), ssh.Marshal(target))
	if err != nil {
		err = l.hostRefused("to connect to " + address + ": " + printable(err))
		part.end("", err)
		reject(channel, err)
		return
	}
	defer part.end("", nil)
	client, clientRequests, err := channel.Accept()
	if err != nil {
		_ = host.Close()
		ssh.DiscardRequests(hostRequests)
		return
	}
	var directions sync.WaitGroup
	directions.Go(func() { passUntilClosed(host, client, clientRequests) })
	directions.Go(func() { passUntilClosed(client, host, hostRequests) })
	directions.Wait()
}

// passUntilClosed passes on all that one side sends, then the end of its data, and then its closing of the channel.
func passUntilClosed(to, from ssh.Channel, requests <-chan *ssh.Request) {
	var data sync.WaitGroup
	data.Go(func() { pass(to, from) })
	ssh.DiscardRequests(requests)
	data.Wait()
	_ = to.Close()
}
