// Package catalog knows providers and capabilities: the built-in ones, which are compiled in, and the operator's, which are sealed.
package catalog

import (
	"embed"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

//go:embed registry/*.json
var registryFiles embed.FS

// Provider is one registry file. schemas/registry-provider.schema.json describes each field.
type Provider struct {
	Provider     string        `json:"provider"`
	Name         string        `json:"name"`
	Models       bool          `json:"models,omitempty"`
	Sources      []string      `json:"sources"`
	Credential   Template      `json:"credential"`
	Env          Env           `json:"env,omitzero"`
	Capabilities []*Capability `json:"capabilities"`
	// OnlyTheseRead is set if the provider takes a write by GET too. It lists the capabilities whose calls change nothing.
	OnlyTheseRead []string `json:"onlyTheseRead,omitempty"`
	// Resources says, for each kind of resource that the provider has, where its calls name one. Refs says the same of the git refs that they change.
	Resources map[string]*Naming `json:"resources,omitempty"`
	Refs      *Naming            `json:"refs,omitempty"`
}

// Template is what a provider's credentials inherit.
type Template struct {
	Auth            Auth             `json:"auth"`
	Hosts           []string         `json:"hosts"`
	Alternatives    []Auth           `json:"alternatives,omitempty"`
	PerAccount      bool             `json:"perAccount,omitempty"`
	HostAuth        map[string]*Auth `json:"hostAuth,omitempty"`
	ReservedHeaders []string         `json:"reservedHeaders,omitempty"`
	ReservedParams  []string         `json:"reservedParams,omitempty"`
	Setup           Setup            `json:"setup"`
	Test            *Probe           `json:"test,omitempty"`
}

// Setup tells a person where to get the secret.
type Setup struct {
	SecretType  string `json:"secretType"`
	Description string `json:"description"`
}

// Probe is a harmless call that shows whether a key works.
type Probe struct {
	Method  string            `json:"method"`
	Path    string            `json:"path"`
	Headers map[string]string `json:"headers,omitempty"`
	Body    string            `json:"body,omitempty"`
	OKField string            `json:"okField,omitempty"`
}

// Env names the variables that a provider's SDKs read.
type Env struct {
	Secrets  []Variable        `json:"secrets,omitempty"`
	Unset    []string          `json:"unset,omitempty"`
	BaseURLs map[string]string `json:"baseUrls,omitempty"`
}

// Variable lists the environment variables that may contain a secret, or one field of it.
type Variable struct {
	Names    []string `json:"names"`
	Field    string   `json:"field,omitempty"`
	Optional bool     `json:"optional,omitempty"`
	Public   bool     `json:"public,omitempty"`
}

// registry parses each file when it is first needed, which keeps start-up short.
var registry = sync.OnceValue(func() map[string]func() *Provider {
	all := map[string]func() *Provider{}
	entries, _ := registryFiles.ReadDir("registry") // it is embedded
	for _, entry := range entries {
		all[strings.TrimSuffix(entry.Name(), ".json")] = sync.OnceValue(func() *Provider {
			data, _ := registryFiles.ReadFile("registry/" + entry.Name())
			p := &Provider{}
			if err := json.Unmarshal(data, p); err != nil {
				panic(fmt.Sprintf("registry/%s: %v", entry.Name(), err)) // a test parses every file
			}
			for _, c := range p.Capabilities {
				c.Provider, c.builtIn = p.Provider, true
			}
			return p
		})
	}
	return all
})

// BuiltIn returns a built-in provider, or nil. The provider is shared, so it must not be changed.
func BuiltIn(name string) *Provider {
	if load, ok := registry()[name]; ok {
		return load()
	}
	return Server(name)
}

// ProviderNames lists the built-in providers in order.
func ProviderNames() []string { return slices.Sorted(maps.Keys(registry())) }

// Providers returns every built-in provider of an HTTP API, in order.
func Providers() []*Provider {
	var all []*Provider
	for _, name := range ProviderNames() {
		all = append(all, BuiltIn(name))
	}
	return all
}

// KeyVariables lists every variable in which a built-in provider's key may be found.
var KeyVariables = sync.OnceValue(func() []string {
	var names []string
	for _, p := range Providers() {
		names = append(names, p.Env.Unset...)
		for _, v := range p.Env.Secrets {
			if !v.Public {
				names = append(names, v.Names...)
			}
		}
	}
	return names
})

// FindProvider is like BuiltIn, but returns an error with a suggestion for a name that a person mistyped.
func FindProvider(name string) (*Provider, error) {
	if p := BuiltIn(name); p != nil {
		return p, nil
	}
	return nil, fault.New(fault.NotFound, "there is no built-in provider %q", fault.Clip(name, 64)).
		Try("%ssee them all with: keyvalet provider list", fault.Suggest(name, ProviderNames()))
}

// AuthOfType returns the provider's strategy, or its alternative, of the given type. A nil provider has none.
func (p *Provider) AuthOfType(kind string) (Auth, bool) {
	if p != nil {
		for _, auth := range append([]Auth{p.Credential.Auth}, p.Credential.Alternatives...) {
			if auth.Type == kind {
				return auth, true
			}
		}
	}
	return Auth{}, false
}
