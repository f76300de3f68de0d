package vault

import (
	"encoding/json"
	"net"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// This file has what is special about the credentials of databases and SSH hosts.

// account is a second user at a credential's database.
type account struct {
	User     string `json:"user"`
	Password string `json:"password"`
}

// Protocol returns the protocol of a database's or an SSH host's credential, and "" for one that is used over HTTP.
func (c *Credential) Protocol() string {
	if c.Auth.Type == c.Provider && catalog.Server(c.Provider) != nil {
		return c.Provider
	}
	return ""
}

// IsDatabase reports whether the secret is a database's URL.
func (c *Credential) IsDatabase() bool { return c.Protocol() != "" && c.Protocol() != catalog.SSH }

// Database returns the account with which a capability logs in. Like Secret, it is for the protocol alone.
func (c *Credential) Database(capability string) (*dburl.URL, error) {
	if err := c.CheckReader(capability); err != nil {
		return nil, err
	}
	u, err := dburl.Parse(c.stored.Secret)
	if err == nil && catalog.NeedsReader(capability) {
		u = u.As(c.stored.Reader.User, c.stored.Reader.Password)
	}
	return u, err
}

// CheckReader refuses a capability that needs a reader, if the credential has none.
func (c *Credential) CheckReader(capability string) error {
	if !catalog.NeedsReader(capability) || !c.IsDatabase() || c.stored.Reader != nil {
		return nil
	}
	return fault.Invalid("%s needs a second account that the database restricts, and the credential %q has none", capability, c.ID).
		Try("create one with `keyvalet credential update %s --make-reader`, or give your own with --reader-stdin", c.ID)
}

// impliedProvider returns the provider of an input that names none. A database's URL names its own.
func (in *Input) impliedProvider() string {
	if secret, err := SecretText(in.Secret); err == nil && in.Auth == nil && dburl.ProtocolOf(secret) != "" {
		return dburl.ProtocolOf(secret)
	}
	return in.ID
}

// withSSHPort adds SSH's own port to a host that has none, since everywhere else such a host is on port 443.
func withSSHPort(host string) string {
	if _, _, err := net.SplitHostPort(host); err == nil {
		return host
	}
	return net.JoinHostPort(strings.Trim(host, "[]"), "22")
}

// setDatabase checks a database's new URL, and makes its host the credential's only one.
func (s *stored) setDatabase(c *Credential, in Input, secret string) error {
	u, err := dburl.Parse(secret)
	if err != nil {
		return err
	}
	settings, _ := u.TLS() // Parse has checked these.
	switch {
	case u.Protocol != c.Provider:
		return fault.Invalid("the credential is for %s, and the URL is for %s", c.Provider, u.Protocol).Try("store it under another id")
	case in.Hosts != nil:
		return fault.Invalid("a database's host is the one in its URL").Try("leave out --hosts")
	case settings.NamesFiles() && c.Owner != identity.OperatorID:
		return fault.Policy("only the operator's URLs may name files on the broker's machine").Try("leave out sslrootcert, sslcert and sslkey; the operator adds a root with --upstream-ca")
	}
	// The reader's password must not follow the URL to another server, or onto a connection that is protected less.
	if old, err := dburl.Parse(s.Secret); err == nil {
		oldSettings, _ := old.TLS()
		if old.Host != u.Host || old.Database != u.Database || settings.Mode < oldSettings.Mode || settings.RootFile != oldSettings.RootFile || !sameLogInDemands(old, u) {
			s.Reader = nil
		}
	}
	s.Hosts = []string{u.Host}
	return nil
}

// sameLogInDemands reports whether two URLs agree on the options that keep PostgreSQL's password from being sent in the clear.
func sameLogInDemands(a, b *dburl.URL) bool {
	differs := func(name string) bool { return a.Options.Get(name) != b.Options.Get(name) }
	return !slices.ContainsFunc([]string{"channel_binding", "channelBinding", "require_auth"}, differs)
}

// setReader takes the reader as a URL of the same database, or as USER:PASSWORD. An empty text removes the reader.
func (s *stored) setReader(c *Credential, text string) error {
	if !c.IsDatabase() || !catalog.NeedsReader(c.Provider+"/read") {
		return fault.Invalid("only a PostgreSQL or MySQL credential has a reader").Try("leave it out; redis/read needs none")
	}
	if s.Reader = nil; text == "" {
		return nil
	}
	quoted, _ := json.Marshal(text) // A text always encodes.
	text, err := SecretText(quoted)
	if err != nil {
		return err
	}
	own, err := dburl.Parse(s.Secret)
	if err != nil {
		return err
	}
	user, password, hasPassword := strings.Cut(text, ":")
	if dburl.ProtocolOf(text) != "" {
		u, err := dburl.Parse(text)
		if err != nil {
			return err
		}
		if u.Protocol != own.Protocol || u.Host != own.Host || !slices.Contains([]string{"", own.Database}, u.Database) {
			return fault.Invalid("the reader's URL is for another host or database than the credential's").Try("store another server, such as a replica, as a credential of its own")
		}
		user, password = u.User, u.Password
	}
	switch {
	case !hasPassword || user == "" || strings.ContainsAny(text, "\x00\r\n"):
		return fault.Invalid("the reader must be a URL, or USER:PASSWORD on one line").Try("for example postgres://app_reader:PASSWORD@%s/%s", own.Host, own.Database)
	case user == own.User:
		return fault.Invalid("the reader is the credential's own account, so it could write").Try("give an account that may only read, or use --make-reader")
	}
	s.Reader = &account{user, password}
	return nil
}
