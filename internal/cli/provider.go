package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// providerCommand needs no broker: the catalogue is part of this binary.
func (c *cli) providerCommand() *cobra.Command {
	all := command("list", "List the built-in providers", "keyvalet provider list", func(*cobra.Command, []string) error {
		if c.json {
			return printJSON([]byte(compact(catalog.Providers())))
		}
		list(append(catalog.Providers(), catalog.Servers()...), "PROVIDER NAME AUTH CAPABILITIES", "", func(p *catalog.Provider) []string {
			return []string{p.Provider, p.Name, p.Credential.Auth.Type, fmt.Sprint(len(p.Capabilities))}
		})
		return nil
	})
	one := command("show NAME", "Show a provider's set-up and capabilities", "keyvalet provider show openai", func(_ *cobra.Command, args []string) error {
		p, err := catalog.FindProvider(args[0])
		if err != nil {
			return err
		}
		if c.json {
			return printJSON([]byte(compact(p)))
		}
		fields("Provider", p.Name, "Secret", p.Credential.Setup.Description, "Store it", "keyvalet credential create "+p.Provider,
			"Hosts", joined(p.Credential.Hosts), "Auth", p.Credential.Auth.Type,
			"--only takes", joined(slices.Sorted(maps.Keys(p.Resources))), "--push applies", when(p.Refs != nil, "over git and the API"), "Sources", joined(p.Sources))
		say("")
		listCapabilities(p.Capabilities)
		return nil
	})
	one.ValidArgsFunction = completeProviders
	return group("provider", "Browse the built-in providers", c.withJSON(all), c.withJSON(one))
}

func completeProviders(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return catalog.ProviderNames(), cobra.ShellCompDirectiveNoFileComp
}

func completeScopes(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	scopes := catalog.ProviderNames()
	for _, p := range append(catalog.Providers(), catalog.Servers()...) {
		for _, capability := range p.Capabilities {
			scopes = append(scopes, cobra.CompletionWithDesc(capability.ID, capability.Description))
		}
	}
	return scopes, cobra.ShellCompDirectiveNoFileComp
}
