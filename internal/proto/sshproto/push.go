package sshproto

import (
	"errors"
	"io"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/gitpush"
)

// nothingToPush is git's flush packet. It makes git on the host end in good order.
const nothingToPush = "0000"

var errPushOptions = errors.New("it has push options, with which a host may change other branches")

// relayPush lets the host list its refs, and sends it nothing of the client's answer until the refs in that answer are admitted.
func (p *program) relayPush(listing *action, part *admitted, host ssh.Channel, requests <-chan *ssh.Request) (exit string, err error) {
	ended := make(chan *ssh.Request, 1)
	go func() { ended <- p.relayOutput(host, requests) }()

	var head *gitpush.Head
	kept, read := &gitpush.Kept{Source: p.client, Claim: &part.Share}, make(chan error, 1)
	go func() {
		var err error
		head, err = gitpush.ReadHead(kept)
		read <- err
	}()
	select {
	case ending := <-ended: // The host has no such repository, for example.
		return p.finish(ending)
	case err = <-read:
	}

	switch {
	case kept.Bytes.Len() == 0, err == nil && len(head.Refs) == 0:
		pass(host, strings.NewReader(nothingToPush))
		return p.finish(<-ended)
	case kept.Failure != nil:
		err = p.refuse(verbPush, kept.Failure)
	case err != nil:
		err = p.refuse(verbPush, fault.Invalid("the push cannot be read: %v", err).Try("push with git itself, and fewer refs at a time"))
	default:
		var push *admitted
		if push, err = p.begin(pushAction(listing, head)); err == nil {
			go pass(host, io.MultiReader(&kept.Bytes, p.client))
			exit, err = p.finish(<-ended)
			push.end(exit, err)
			return exit, err
		}
	}
	pass(host, strings.NewReader(nothingToPush))
	<-ended
	return "", p.refusePush(head, err)
}

func pushAction(listing *action, head *gitpush.Head) *action {
	push := *listing
	push.verb, push.refs, push.writes = verbPush, head.Refs, true
	if head.HasOptions() {
		push.refsUntold = errPushOptions
	}
	return &push
}

// refusePush has git show the reason beside each ref. If the client cannot be told in that way, it returns the refusal.
func (p *program) refusePush(head *gitpush.Head, refusal error) error {
	if head == nil {
		return refusal
	}
	report := head.RefusalUnder(&p.session.Principal.Grant.Narrowing, fault.From(refusal).Message, connection.Explain(refusal))
	if report == nil {
		return refusal
	}
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.CopyN(io.Discard, p.client, gitpush.MaxDrainedBytes)
	}()
	_, _ = p.client.Write(report)
	_ = p.client.CloseWrite()
	<-drained
	p.exit(0) // As with a host's own refusal, the report says what failed.
	return nil
}
