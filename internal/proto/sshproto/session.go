package sshproto

import (
	"context"
	"io"
	"strconv"
	"sync"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	// These bound the requests that are kept until the host's channel is open.
	maxWaitingRequests = 32
	maxRequestBytes    = 1 << 10
	// refusedStatus is the exit status of something that did not run. The ssh program has the same for its own failures.
	refusedStatus = 255
)

// program is a session channel, on which a client runs one command, shell or subsystem.
type program struct {
	*link
	client ssh.Channel
	// variables and terminal are what the client asked for before it named the program. The host gets them once that is admitted.
	variables []*ssh.Request
	terminal  *ssh.Request
	// controls has the signals and window sizes that the client sent afterwards, and left closes when the client has closed the channel.
	controls chan *ssh.Request
	left     chan struct{}
}

func (l *link) serveSession(channel ssh.NewChannel) {
	client, requests, err := channel.Accept()
	if err != nil {
		return
	}
	p := &program{link: l, client: client, controls: make(chan *ssh.Request, maxWaitingRequests), left: make(chan struct{})}
	start := p.awaitStart(requests)
	go p.takeControls(requests)
	if start != nil {
		if err := p.run(start); err != nil {
			p.tell(err)
			p.exit(refusedStatus)
		}
	}
	_ = client.Close()
	// Until the client has closed the channel too, it can still fill the channel's window.
	<-p.left
}

// awaitStart returns the request that names the program, or nil if the client leaves first.
// That request is answered with yes whatever the gate will say, because only on standard error can a refusal have its reason.
func (p *program) awaitStart(requests <-chan *ssh.Request) *ssh.Request {
	for request := range requests {
		taken := false
		switch request.Type {
		case "exec", "shell", "subsystem":
			_ = request.Reply(true, nil)
			return request
		case "pty-req":
			if taken = len(request.Payload) <= maxRequestBytes; taken {
				p.terminal = request
			}
		case "env":
			var variable struct{ Name, Value string }
			taken = ssh.Unmarshal(request.Payload, &variable) == nil && mayPassVariable(variable.Name, variable.Value) && len(p.variables) < maxWaitingRequests
			if taken {
				p.variables = append(p.variables, request)
			}
		}
		// All other requests are refused, among them those to forward an agent or X11.
		_ = request.Reply(taken, nil)
	}
	return nil
}

// takeControls answers the client at once, also while the program awaits approval, since an unread request would stop the whole connection.
func (p *program) takeControls(requests <-chan *ssh.Request) {
	defer close(p.left)
	defer close(p.controls)
	for request := range requests {
		taken := false
		switch request.Type {
		case "signal", "window-change", "break", "eow@openssh.com":
			if taken = len(request.Payload) <= maxRequestBytes && len(p.controls) < cap(p.controls); taken {
				p.controls <- request
			}
		}
		_ = request.Reply(taken, nil)
	}
}

// actionOf returns the action that a request starts, and the payload with which the host is asked for it.
func actionOf(start *ssh.Request) (_ *action, payload []byte, _ error) {
	if start.Type == "shell" {
		return &action{verb: "SHELL", capabilities: []string{capabilityShell}, writes: true}, nil, nil
	}
	var named struct{ Text string }
	if ssh.Unmarshal(start.Payload, &named) != nil {
		return nil, nil, fault.Invalid("the request to run a program is malformed").Try("use another SSH client")
	}
	if start.Type == "exec" {
		a := commandAction(named.Text)
		named.Text = a.command
		return a, ssh.Marshal(named), nil
	}
	if named.Text != "sftp" {
		return nil, nil, notOffered("the subsystem " + named.Text)
	}
	return &action{verb: "SFTP", capabilities: []string{capabilitySFTP}, writes: true}, ssh.Marshal(named), nil
}

// run admits the program and relays it to its end. It returns an error if the client must still be told why there is no exit status.
func (p *program) run(start *ssh.Request) (err error) {
	a, payload, err := actionOf(start)
	if err != nil {
		return p.refuse("SESSION", err)
	}
	if a.repo != "" {
		// A terminal edits its input, so git on the host would read another push than the one that was admitted.
		p.terminal = nil
	}
	if p.terminal != nil && start.Type != "shell" {
		terminal, err := p.begin(&action{verb: "TERMINAL", command: a.command, capabilities: []string{capabilityShell}, writes: true})
		if err != nil {
			return err
		}
		defer terminal.end("", nil)
	}
	part, err := p.begin(a)
	if err != nil {
		return err
	}
	var exit string
	defer func() { part.end(exit, err) }()
	host, requests, err := p.startOnHost(start.Type, payload)
	if err != nil {
		return err
	}
	if a.verb == verbListForPush {
		exit, err = p.relayPush(a, part, host, requests)
		return err
	}
	go pass(host, p.client)
	exit, err = p.finish(p.relayOutput(host, requests))
	return err
}

func (p *program) startOnHost(kind string, payload []byte) (ssh.Channel, <-chan *ssh.Request, error) {
	select {
	case <-p.left:
		return nil, nil, fault.Invalid("the client left before its program was started").Try("run it again")
	default:
	}
	host, requests, err := p.host.OpenChannel("session", nil)
	if err != nil {
		return nil, nil, p.hostRefused("a session: " + printable(err))
	}
	// A failure to send any of these shows in the request that follows them.
	for _, request := range p.variables {
		_, _ = host.SendRequest(request.Type, false, request.Payload)
	}
	if p.terminal != nil {
		_, _ = host.SendRequest(p.terminal.Type, false, p.terminal.Payload)
	}
	if started, _ := host.SendRequest(kind, true, payload); !started {
		go ssh.DiscardRequests(requests)
		_ = host.Close()
		return nil, nil, p.hostRefused("the " + kind + " request")
	}
	go func() {
		for request := range p.controls {
			_, _ = host.SendRequest(request.Type, false, request.Payload) // The program may have ended already.
		}
		_ = host.Close()
	}()
	return host, requests, nil
}

func (l *link) hostRefused(what string) error {
	return fault.New(fault.UpstreamUnreachable, "%s refused %s", l.session.Host, what).Try("check what the host allows the account %s", l.session.Credential.Auth.Username)
}

// pass copies one direction of a channel, and then passes on its end.
func pass(to ssh.Channel, from io.Reader) {
	_, _ = io.Copy(to, from) // The copy fails only if a side has closed, which its requests show as well.
	_ = to.CloseWrite()
}

// relayOutput copies the program's output until the host closes the channel. It returns the request that says how the program ended, or nil.
func (p *program) relayOutput(host ssh.Channel, requests <-chan *ssh.Request) (ending *ssh.Request) {
	var copies sync.WaitGroup
	copies.Go(func() { _, _ = io.Copy(p.client, host) })
	copies.Go(func() { _, _ = io.Copy(p.client.Stderr(), host.Stderr()) })
	for request := range requests {
		if request.Type == "exit-status" || request.Type == "exit-signal" {
			ending = request
		}
		_ = request.Reply(false, nil)
	}
	copies.Wait()
	return ending
}

// finish tells the client how the program ended, and returns that for the record.
func (p *program) finish(ending *ssh.Request) (exit string, _ error) {
	if ending == nil {
		if ended, isOwn := context.Cause(p.session.Context()).(*fault.Error); isOwn { //nolint:errorlint // the cause is the refusal itself
			return "", ended
		}
		return "", nil
	}
	_ = p.client.CloseWrite()
	_, _ = p.client.SendRequest(ending.Type, false, ending.Payload)
	return exitText(ending), nil
}

// exitText returns the exit status, or the name of the signal that ended a program.
func exitText(ending *ssh.Request) string {
	var status struct{ Code uint32 }
	if ending.Type == "exit-status" && ssh.Unmarshal(ending.Payload, &status) == nil {
		return strconv.FormatUint(uint64(status.Code), 10)
	}
	var signal struct {
		Name string
		Rest []byte `ssh:"rest"`
	}
	if ssh.Unmarshal(ending.Payload, &signal) == nil {
		return "SIG" + fault.Printable(fault.Clip(signal.Name, 20))
	}
	return ""
}

// tell writes a refusal to the client's standard error. Nothing else may be writing there.
func (p *program) tell(refusal error) {
	lineEnd := "\n"
	if p.terminal != nil {
		lineEnd = "\r\n"
	}
	_, _ = io.WriteString(p.client.Stderr(), connection.Explain(refusal)+lineEnd)
}

func (p *program) exit(status uint32) {
	_ = p.client.CloseWrite()
	_, _ = p.client.SendRequest("exit-status", false, ssh.Marshal(struct{ Code uint32 }{status}))
}
