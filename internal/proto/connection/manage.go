package connection

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// This file has what the broker does at a server for the credential's owner: trying the credential, and making its reader.

// asOwner runs fn in a session that passes the gate like any other, under a grant that is made for it and revoked afterwards.
func (b *Broker) asOwner(ctx context.Context, actor identity.Actor, c *vault.Credential, capability string, fn func(*Session) error) (err error) {
	minted, err := b.Grants.Mint(ctx, actor, grant.Request{
		Capabilities: []string{capability}, Credential: c.ID, Context: map[string]string{"workspaceId": c.WorkspaceID, "groupId": c.GroupID},
	})
	if err != nil {
		return err
	}
	defer func() {
		err = errors.Join(err, b.Grants.Revoke(context.WithoutCancel(ctx), actor, minted.Grant.ID, ""))
	}()
	principal := gate.Principal{Pass: grant.Pass{Grant: minted.Grant, TokenID: minted.TokenID}}
	caller := &Caller{Credential: c, broker: b, principal: principal, greeting: b.Claim(principal)}
	session, err := caller.Open(ctx, capability)
	if err != nil {
		return err
	}
	err = fn(session)
	session.End(err)
	return err
}

// Test logs in with a credential, and with its reader if it has one. It reports whether that worked, and what it found.
func (b *Broker) Test(ctx context.Context, actor identity.Actor, c *vault.Credential) (works bool, found string, err error) {
	capability := c.Provider + "/write"
	if !c.IsDatabase() {
		capability = "ssh/exec"
	}
	logIn := func(s *Session) (err error) {
		found, err = b.Protocols[c.Protocol()].LogIn(s)
		return err
	}
	said := "the log-in works"
	err = b.asOwner(ctx, actor, c, capability, logIn)
	if err == nil && c.Reader != "" {
		said += ", and so does the reader's"
		err = b.asOwner(ctx, actor, c, c.Provider+"/read", logIn)
	}
	if fault.Is(err, fault.UpstreamUnreachable) {
		return false, fault.From(err).Message, nil
	}
	return err == nil, said + " (" + fault.Printable(fault.Clip(found, 200)) + ")", err
}

// ReaderMaker is a protocol whose databases can have a reader.
type ReaderMaker interface {
	// MakeReader creates an account that can read the session's database and change nothing.
	// It returns the statements for that, with ShownPassword in the password's place, even if the database refused one of them.
	MakeReader(session *Session, user, password string) (statements []string, err error)
}

// ShownPassword stands for the reader's password wherever its statements are shown.
const ShownPassword = "PASSWORD"

// MadeReader says what was done to make a reader.
type MadeReader struct {
	// Made is false if the database refused. Message then says why, and Statements are the ones to run by hand.
	Made       bool     `json:"made"`
	Reader     string   `json:"reader"`
	Statements []string `json:"statements"`
	Message    string   `json:"message,omitempty"`
}

// MakeReader creates the reader of one of the actor's credentials, and stores it.
func (b *Broker) MakeReader(ctx context.Context, actor identity.Actor, id string) (*MadeReader, error) {
	c, err := b.Vault.Get(ctx, actor.ID, id)
	if err != nil {
		return nil, err
	}
	maker, ok := b.Protocols[c.Protocol()].(ReaderMaker)
	if !ok {
		return nil, fault.Invalid("only a PostgreSQL or MySQL credential has a reader").Try("redis/read needs none")
	}
	// The name is new each time, so an account that exists already, with whatever rights, is never taken over.
	made := &MadeReader{Reader: "keyvalet_reader_" + strings.ToLower(rand.Text()[:8])}
	// The prefix satisfies servers that demand several kinds of character.
	password := "Kv1-" + strings.ToLower(rand.Text())
	var refused error
	err = b.asOwner(ctx, actor, c, c.Provider+"/write", func(s *Session) error {
		made.Statements, refused = maker.MakeReader(s, made.Reader, password)
		return refused
	})
	if refused != nil && made.Statements != nil {
		made.Message = fault.Clip(strings.ReplaceAll(refused.Error(), password, ShownPassword), 400)
		return made, nil
	}
	if err != nil {
		return nil, err
	}
	_, err = b.Vault.Update(ctx, actor, id, vault.Input{Reader: new(made.Reader + ":" + password), IfRevision: c.Revision()})
	made.Made = true
	return made, err
}
