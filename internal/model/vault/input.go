package vault

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// Input creates a credential, or changes the parts that it sets.
type Input struct {
	ID       string `json:"id,omitempty"`
	Provider string `json:"provider,omitempty"`
	// Secret is a JSON string, or a strategy's JSON object.
	Secret      json.RawMessage `json:"secret,omitempty"`
	Auth        *catalog.Auth   `json:"auth,omitempty"`
	Hosts       []string        `json:"hosts,omitzero"`
	WorkspaceID *string         `json:"workspaceId,omitempty"`
	GroupID     *string         `json:"groupId,omitempty"`
	// Reader is a database's second account, as a URL or as USER:PASSWORD. An empty text removes it.
	Reader *string `json:"reader,omitempty"`
	// Limits replaces the whole budget; an empty one removes it.
	Limits *money.Budget `json:"limits,omitempty"`
	// DenyIf and AskIf each replace the whole list of rules. An empty list removes them.
	DenyIf   *[]string `json:"denyIf,omitempty"`
	AskIf    *[]string `json:"askIf,omitempty"`
	Disabled *bool     `json:"disabled,omitempty"`
	// IfRevision, if set, makes an update fail when the secret has been replaced since that revision, because its hosts or auth may
	// have changed too.
	IfRevision string `json:"-"`
}

// SecretText returns a secret without the line ending or byte-order mark that came with it from a file.
func SecretText(raw json.RawMessage) (string, error) {
	text := string(raw)
	if !strings.HasPrefix(text, "{") && raw != nil && json.Unmarshal(raw, &text) != nil {
		return "", fault.Invalid("the secret must be a string or a JSON object").Try("put it in quotes")
	}
	text = strings.TrimSpace(strings.TrimPrefix(text, "\uFEFF"))
	if text == "" || string(raw) == "null" {
		return "", fault.Invalid("the secret is empty").Try("give it with --secret-stdin or --secret, or leave both out to be asked")
	}
	if len(text) > MaxSecretBytes {
		return "", fault.New(fault.TooLarge, "the secret is larger than %d KiB", MaxSecretBytes>>10).Try("check that it is the right file")
	}
	return text, nil
}

func set[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// apply copies all that the input sets into s, except for the secret.
func (in *Input) apply(s *stored) (err error) {
	if in.Auth != nil {
		s.Auth = in.Auth
	}
	if in.Hosts != nil {
		if len(in.Hosts) == 0 || len(in.Hosts) > 64 {
			return fault.Invalid("hosts must list 1 to 64 hosts").Try("leave it out to use the provider's")
		}
		s.Hosts = slices.Clone(in.Hosts)
		for i, host := range s.Hosts {
			if in.Provider == catalog.SSH && (s.Auth == nil || s.Auth.Type == catalog.SSH) {
				host = withSSHPort(host)
			}
			if s.Hosts[i], err = catalog.NormalizeHostPattern(host); err != nil {
				return err
			}
		}
	}
	set(&s.WorkspaceID, in.WorkspaceID)
	set(&s.GroupID, in.GroupID)
	set(&s.Disabled, in.Disabled)
	set(&s.Limits, in.Limits)
	set(&s.DenyIf, in.DenyIf)
	set(&s.AskIf, in.AskIf)
	if err := s.Check(); err != nil {
		return err
	}
	if err := s.check(); err != nil {
		return err
	}
	return s.Limits.Check()
}

// Draft checks an input and returns the credential that it describes, without its secret.
func Draft(in Input) (*Credential, error) {
	in.Provider = cmp.Or(in.Provider, in.impliedProvider())
	s := &stored{}
	if err := catalog.CheckName("credential's id", in.ID); err != nil {
		return nil, err
	}
	if err := catalog.CheckName("provider", in.Provider); err != nil {
		return nil, err
	}
	if err := in.apply(s); err != nil {
		return nil, err
	}
	c := newCredential("", in.ID, in.Provider, s)
	return c, c.complete()
}

// complete refuses a credential that lacks what its provider cannot supply.
func (c *Credential) complete() error {
	p := catalog.BuiltIn(c.Provider)
	switch {
	case p == nil && (c.stored.Auth == nil || c.stored.Hosts == nil):
		return fault.Invalid("%q is not a built-in provider, so the credential needs its own auth and hosts", c.Provider).
			Try("%sname a built-in one with --provider (see `keyvalet provider list`), or add --auth-type header --hosts api.example.com",
				fault.Suggest(c.Provider, catalog.ProviderNames()))
	case catalog.Server(c.Auth.Type) != nil && c.Protocol() == "":
		return fault.Invalid("the auth type %s is only for the provider of that name", c.Auth.Type).Try("add --provider %s", c.Auth.Type)
	case c.Protocol() == catalog.SSH && (len(c.Hosts) != 1 || strings.HasPrefix(c.Hosts[0], "*")):
		return fault.Invalid("an SSH credential is for exactly one host").Try("name it with --hosts HOST[:PORT]")
	case catalog.Server(c.Provider) != nil && c.Protocol() == "" && c.stored.Hosts == nil:
		return fault.Invalid("a credential with its own auth needs its own hosts").Try("add --hosts api.example.com")
	case p != nil && p.Credential.PerAccount && c.stored.Hosts == nil:
		return fault.Invalid("each %s account has a host of its own", p.Name).
			Try("name yours with --hosts %s", strings.Replace(p.Credential.Hosts[0], "*", "YOUR-ACCOUNT", 1))
	}
	return nil
}
