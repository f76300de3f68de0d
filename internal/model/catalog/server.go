package catalog

import (
	"slices"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
)

// A server is a database or an SSH host. Its provider, the type of its auth and its protocol all have the same name.
// These providers are written here and not in the registry, because each needs code of its own and has no hosts or paths.

// SSH is the one kind of server that is not a database.
const SSH = "ssh"

// Servers returns the providers of databases and SSH hosts.
var Servers = sync.OnceValue(func() []*Provider {
	const urlHelp = "Its URL, such as "
	ssh := server(SSH, "SSH", "A private key, or a password.",
		"git", "Fetch and push with git",
		"exec", "Run any command that the account may, a shell included",
		"shell", "Open a shell or a terminal",
		"sftp", "Read and write the account's files, with sftp or scp",
		"forward", "Connect from the host to any address that it can reach")
	// A path on a server may differ from another only in its letter case, so no case is ignored.
	ssh.Resources = map[string]*Naming{"repo": {TrimPrefix: "/", TrimSuffix: ".git"}}
	return []*Provider{
		server(dburl.MySQL, "MySQL", urlHelp+"mysql://app:PASSWORD@db.example.com/shop?ssl-mode=VERIFY_IDENTITY.",
			"read", "Run statements as the reader, an account that the database restricts",
			"write", "Run statements as the stored account"),
		server(dburl.Postgres, "PostgreSQL", urlHelp+"postgres://app:PASSWORD@db.example.com/shop?sslmode=verify-full.",
			"read", "Run statements as the reader, an account that the database restricts",
			"write", "Run statements as the stored account"),
		server(dburl.Redis, "Redis", urlHelp+"rediss://default:PASSWORD@cache.example.com:6379/0.",
			"read", "Run the commands that only read, and subscribe",
			"write", "Run every command and script, except those that manage the server"),
		ssh,
	}
})

// server returns a provider. Its capabilities are given as pairs of a name and a description.
func server(protocol, name, setup string, capabilities ...string) *Provider {
	p := &Provider{
		Provider: protocol, Name: name, Sources: []string{},
		Credential: Template{Auth: Auth{Type: protocol}, Hosts: []string{}, Setup: Setup{SecretType: "string", Description: setup}},
	}
	for pair := range slices.Chunk(capabilities, 2) {
		p.Capabilities = append(p.Capabilities, &Capability{
			ID: protocol + "/" + pair[0], Provider: protocol, Protocol: protocol, Description: pair[1], Meter: Free, builtIn: true,
			// The host is the credential's, and no HTTP call has one of these methods and paths.
			Allow: Allow{Hosts: []string{"*"}, Methods: []string{}, PathPrefixes: []string{}},
		})
	}
	return p
}

// Server returns the provider of a protocol other than HTTP, or nil.
func Server(protocol string) *Provider {
	for _, p := range Servers() {
		if p.Provider == protocol {
			return p
		}
	}
	return nil
}

// NeedsReader reports whether a capability uses a credential's reader in the place of its own account.
func NeedsReader(capability string) bool {
	return capability == dburl.Postgres+"/read" || capability == dburl.MySQL+"/read"
}
