package cli

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

const capabilitiesPath = "/aivault/capabilities"

func (c *cli) capabilityCommand() *cobra.Command {
	return group("capability", "Say what may be done with a provider's keys",
		c.capabilityCreate(), c.capabilityList(), c.capabilityShow(), c.capabilityUpdate(), c.deleteCommand("capability", capabilitiesPath, "my-api/users"))
}

func capabilityFlags(cmd *cobra.Command, c *catalog.Capability) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&c.Allow.Methods, "methods", nil, "the `METHOD`s that it allows")
	flags.StringSliceVar(&c.Allow.PathPrefixes, "paths", nil, "the path `PREFIX`es that it allows; * stands for one segment")
	flags.StringSliceVar(&c.Deny.PathPrefixes, "deny-paths", nil, "`PREFIX`es to cut out of those")
	flags.StringSliceVar(&c.Allow.Hosts, "host", nil, "its one `HOST` (default: the provider's, if that has only one)")
	flags.StringVar(&c.Description, "description", "", "`TEXT` for people")
	flags.StringVar(&c.Meter, "meter", "", "the `FORMAT` in which its calls report tokens, or that they are free: "+joined(catalog.Meters))
	flags.Var(optional(&c.Policy.RateLimitPerMinute), "rate", "at most so many calls a minute, from all callers together; none removes a limit")
	flags.Var(optional(&c.Policy.MaxRequestBodyBytes), "max-request-bytes", "the largest request body or message")
	flags.Var(optional(&c.Policy.MaxResponseBodyBytes), "max-response-bytes", "the largest answer or message, once it is decompressed")
	flags.StringArrayVar(&c.Policy.ResponseBodyBlocklist, "block", nil, "a `TEXT` to replace with [REDACTED] in answers; '' clears the list")
}

// providerHost returns the only host that a provider is known to have.
func (c *cli) providerHost(cmd *cobra.Command, provider string) ([]string, error) {
	credentials, err := fetch[[]vault.Credential](cmd.Context(), c, http.MethodGet, credentialsPath, nil)
	if err != nil {
		return nil, err
	}
	var hosts []string
	for _, one := range credentials {
		if one.Provider == provider {
			hosts = append(hosts, one.Hosts...)
		}
	}
	if p := catalog.BuiltIn(provider); p != nil && hosts == nil {
		hosts = slices.Clone(p.Credential.Hosts)
	}
	slices.Sort(hosts)
	if hosts = slices.Compact(hosts); len(hosts) == 0 {
		return nil, usage("the provider %q has no credential yet, so its host is not known; create one first, or give --host", provider)
	} else if len(hosts) > 1 {
		return nil, usage("the provider %q has several hosts; choose one with --host: %s", provider, joined(hosts))
	}
	return hosts, nil
}

func (c *cli) capabilityCreate() *cobra.Command {
	var in catalog.Capability
	cmd := command("create ID", "Add a capability", "keyvalet capability create my-api/users --provider my-api --methods GET POST --paths /v2/users",
		func(cmd *cobra.Command, args []string) (err error) {
			group, _, _ := strings.Cut(args[0], "/")
			in.ID, in.Provider = args[0], cmp.Or(in.Provider, group)
			if in.Allow.Hosts == nil {
				if in.Allow.Hosts, err = c.providerHost(cmd, in.Provider); err != nil {
					return err
				}
			}
			return show(c, cmd, http.MethodPost, capabilitiesPath, in, func(made catalog.Capability) {
				say("Created %s: %s on %s under %s.", made.ID, joined(made.Allow.Methods), made.Host(), joined(made.Allow.PathPrefixes))
			})
		})
	cmd.Flags().StringVar(&in.Provider, "provider", "", "`NAME` of the provider (default: the id's first part)")
	capabilityFlags(cmd, &in)
	_, _ = cmd.MarkFlagRequired("methods"), cmd.MarkFlagRequired("paths") // This cannot fail, since both flags exist.
	return c.withJSON(cmd)
}

func (c *cli) capabilityUpdate() *cobra.Command {
	var in catalog.Capability
	cmd := command("update ID", "Change a capability, for live grants too; of a built-in one, only its limits",
		"keyvalet capability update my-api/users --methods GET\nkeyvalet capability update openai/images --rate 5 --max-request-bytes 100000",
		func(cmd *cobra.Command, args []string) error {
			patch := patchFrom(cmd, map[string]patchField{
				"methods": {"allow.methods", in.Allow.Methods}, "paths": {"allow.pathPrefixes", in.Allow.PathPrefixes}, "host": {"allow.hosts", in.Allow.Hosts},
				"deny-paths": {"deny.pathPrefixes", in.Deny.PathPrefixes}, "description": {"description", in.Description}, "meter": {"meter", in.Meter},
				"rate": {"policy.rateLimitPerMinute", in.Policy.RateLimitPerMinute}, "block": {"policy.responseBodyBlocklist", in.Policy.ResponseBodyBlocklist},
				"max-request-bytes": {"policy.maxRequestBodyBytes", in.Policy.MaxRequestBodyBytes}, "max-response-bytes": {"policy.maxResponseBodyBytes", in.Policy.MaxResponseBodyBytes},
			})
			if len(patch) == 0 {
				return usage("no flag says what to change")
			}
			return show(c, cmd, http.MethodPatch, at(capabilitiesPath, args[0]), patch, printCapability)
		})
	capabilityFlags(cmd, &in)
	return c.withJSON(cmd)
}

func listCapabilities(all []*catalog.Capability) {
	list(all, "ID METHODS DESCRIPTION", "No capabilities. See `keyvalet provider list`, or add one with `keyvalet capability create`.", func(one *catalog.Capability) []string {
		return []string{one.ID, strings.Join(one.Allow.Methods, ","), cmp.Or(one.Description, one.Host()+" "+brief(one.Allow.PathPrefixes))}
	})
}

func (c *cli) capabilityList() *cobra.Command {
	var provider string
	cmd := command("list", "List capabilities", "keyvalet capability list --provider openai", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, capabilitiesPath+"?provider="+url.QueryEscape(provider), nil, listCapabilities)
	})
	cmd.Flags().StringVar(&provider, "provider", "", "only those of the provider `NAME`")
	return c.withJSON(cmd)
}

func cost(c catalog.Capability) string {
	tokens := c.Meter != "" && c.Meter != catalog.Free
	if fee := c.Policy.PricePerCall; fee != nil {
		return fee.String() + " a call" + when(tokens, ", and by tokens")
	}
	return cmp.Or(when(tokens, "by tokens ("+c.Meter+")"), c.Meter, "not known, so a budget refuses it")
}

func printCapability(one catalog.Capability) {
	fields("ID", one.ID, "Also named", joined(one.Aliases), "Description", one.Description, "Provider", one.Provider, "Host", one.Host(),
		"Methods", joined(one.Allow.Methods), "Paths", joined(one.Allow.PathPrefixes), "But not", joined(one.Deny.PathPrefixes),
		"Cost", cost(one), "Limits", when(compact(one.Policy) != "{}", compact(one.Policy)),
		"Sensitive", when(one.Sensitive, "it creates or reveals keys, so it must be granted by name"))
}

func (c *cli) capabilityShow() *cobra.Command {
	cmd := command("show ID", "Show what a capability allows", "keyvalet capability show openai/chat", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(capabilitiesPath, args[0]), nil, printCapability)
	})
	cmd.ValidArgsFunction = completeScopes
	return c.withJSON(cmd)
}
