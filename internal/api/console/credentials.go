package console

import (
	"encoding/json"
	"strings"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

func (c *Console) credentials(r *request) (any, error) {
	return c.Broker.Vault.List(r.Context(), r.actor)
}

func (c *Console) catalogue(r *request) (any, error) {
	var groups struct{ Models, Servers, Others []*catalog.Provider }
	groups.Servers = catalog.Servers()
	for _, p := range catalog.Providers() {
		if p.Models {
			groups.Models = append(groups.Models, p)
		} else {
			groups.Others = append(groups.Others, p)
		}
	}
	return groups, r.actor.RequireOwner()
}

func (c *Console) provider(r *request) (any, error) {
	p, err := catalog.FindProvider(r.PathValue("provider"))
	if err != nil {
		return nil, err
	}
	stored, err := c.Broker.Vault.Of(r.Context(), r.actor.ID, p.Provider)
	return map[string]any{"Provider": p, "Stored": stored, "ID": r.field("id"), "Hosts": r.field("hosts"), "User": r.field("user"), "HostKey": r.field("hostKey")}, err
}

func (r *request) field(name string) string { return strings.TrimSpace(r.PostFormValue(name)) }

// list reads a field of comma-separated items. The result is never nil.
func (r *request) list(name string) []string {
	items := []string{}
	for item := range strings.SplitSeq(r.field(name), ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func (r *request) secret() json.RawMessage {
	text, _ := json.Marshal(strings.ReplaceAll(r.field("secret"), "\r\n", "\n"))
	return text
}

func (c *Console) addCredential(r *request) (notice, error) {
	in := vault.Input{ID: r.field("id"), Provider: r.PathValue("provider"), Secret: r.secret()}
	if hosts := r.list("hosts"); len(hosts) > 0 {
		in.Hosts = hosts
	}
	if in.Provider == catalog.SSH {
		if r.field("hostKey") == "" {
			return c.fetchHostKey(r)
		}
		hostKey, err := sshproto.TidyHostKey(r.field("hostKey"))
		if err != nil {
			return notice{}, err
		}
		in.Auth = &catalog.Auth{Type: catalog.SSH, Username: r.field("user"), HostKey: hostKey}
		if passphrase := r.PostFormValue("passphrase"); passphrase != "" {
			in.Secret, _ = json.Marshal(sshproto.Secret{PrivateKey: r.field("secret"), Passphrase: passphrase}) // Texts always encode.
		}
	}
	_, err := c.Broker.Vault.Create(r.Context(), r.actor, in)
	if err == nil {
		clear(r.PostForm) // The page shows an empty form again.
	}
	return done("Stored %s. Its secret is sealed, and no page shows it again.", in.ID), err
}

// fetchHostKey fills in the key that the host shows, and stores nothing. The person accepts the key by sending the form again.
func (c *Console) fetchHostKey(r *request) (notice, error) {
	shown, err := sshproto.FetchHostKey(r.Context(), c.Broker.Egress, r.actor, r.field("hosts"))
	if err != nil {
		return notice{}, err
	}
	r.PostForm.Set("hostKey", shown.Key)
	return done("The host shows the key %s. Nothing is stored yet. If the host's owner gives the same fingerprint, enter the secret and store the credential.", shown.Fingerprint), nil
}

func (c *Console) testCredential(r *request) (notice, error) {
	verdict, err := c.Broker.Test(r.Context(), r.actor, r.id, r.field("id"), "")
	return notice{Text: "Tested " + r.field("id") + ": " + verdict.Message, Failed: !verdict.OK}, err
}

func (c *Console) rotateCredential(r *request) (notice, error) {
	_, err := c.Broker.Vault.Update(r.Context(), r.actor, r.field("id"), vault.Input{Secret: r.secret()})
	return done("Rotated %s. Its grants use the new secret from their next call.", r.field("id")), err
}

func (c *Console) switchCredential(r *request) (notice, error) {
	_, err := c.Broker.Vault.Update(r.Context(), r.actor, r.field("id"), vault.Input{Disabled: new(r.field("to") == "disabled")})
	return done("The credential %s is now %s.", r.field("id"), r.field("to")), err
}
