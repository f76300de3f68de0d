package cli

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

const pricesPath = "/api/prices"

func (c *cli) priceCommand() *cobra.Command {
	return group("price", "See and set what calls cost", c.priceList(), c.priceSet(), c.priceImport())
}

func amountOrDash(a *money.Amount) string {
	if a == nil {
		return "-"
	}
	return a.String()
}

func (c *cli) priceList() *cobra.Command {
	var provider string
	cmd := command("list", "List models' prices, for a million tokens", "keyvalet price list --provider anthropic", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, pricesPath+"?provider="+url.QueryEscape(provider), nil, func(l price.Listing) {
			list(l.Prices, "MODEL INPUT CACHED OUTPUT LONG-CONTEXT SOURCE", "No prices. Set one with: keyvalet price set", func(p *price.Price) []string {
				now, long := p.RatesFor(0), "-"
				if p.Above != nil {
					long = fmt.Sprintf("%s, %s above %d", p.Above.Input, p.Above.Output, p.Above.InputTokens)
				}
				return []string{p.Provider + "/" + p.Model, now.Input.String(), amountOrDash(now.CacheRead), now.Output.String(), long, p.Source}
			})
			say("")
			say("Dollars for a million tokens. The built-in prices are for %s, from community tables:", l.Date)
			for _, name := range slices.Sorted(maps.Keys(l.Sources)) {
				say("  %s: %s", name, l.Sources[name])
			}
		})
	})
	cmd.Flags().StringVar(&provider, "provider", "", "only those of the provider `NAME`")
	return c.withJSON(cmd)
}

func (c *cli) priceSet() *cobra.Command {
	var p price.Price
	var input, output, perCall *money.Amount
	cmd := command("set NAME", "Set the price of PROVIDER/MODEL for a million tokens, or of a capability for each call",
		"keyvalet price set openai/my-tuned-model --input 3 --output 12\nkeyvalet price set twilio/messages-write --per-call 0.0083",
		func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("per-call") {
				patch := patchFrom(cmd, map[string]patchField{"per-call": {"policy.pricePerCallUsd", perCall}})
				return show(c, cmd, http.MethodPatch, at(capabilitiesPath, args[0]), patch, printCapability)
			}
			if input == nil || output == nil {
				return usage("give --input and --output for a model, or --per-call for a capability")
			}
			p.Provider, p.Model, _ = strings.Cut(args[0], "/")
			p.Input, p.Output = *input, *output
			return show(c, cmd, http.MethodPut, pricesPath, p, func(set price.Price) {
				say("%s/%s costs %s for a million tokens in, and %s out.", set.Provider, set.Model, set.Input, set.Output)
				if catalog.BuiltIn(set.Provider) == nil {
					note("%s is not built in, so its capabilities need --meter for this to count.", set.Provider)
				}
			})
		})
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(dollars{&input}, "input", "for input")
	flags.Var(dollars{&output}, "output", "for output")
	flags.Var(dollars{&p.CacheRead}, "cache-read", "for cached input (default: as input)")
	flags.Var(dollars{&p.CacheWrite}, "cache-write", "for input that is written to the cache (default: as input)")
	flags.Int64Var(&p.MaxInputTokens, "context", 0, "the model's context in `TOKENS`, which bounds input that a request only refers to")
	flags.Int64Var(&p.MaxOutputTokens, "max-output", 0, "the most `TOKENS` that the model writes")
	flags.Var(dollars{&perCall}, "per-call", "for each call of a capability; 0 makes it free, and none removes the price")
	for _, ofModel := range []string{"input", "output", "cache-read", "cache-write", "context", "max-output"} {
		cmd.MarkFlagsMutuallyExclusive("per-call", ofModel)
	}
	return c.withJSON(cmd)
}

func (c *cli) priceImport() *cobra.Command {
	return c.withJSON(command("import FILE", "Load a newer table in LiteLLM's format", "keyvalet price import model_prices_and_context_window.json",
		func(cmd *cobra.Command, args []string) error {
			text, err := textfile.Read(args[0])
			if err != nil {
				return err
			}
			prices, skipped, err := price.FromLiteLLM(text)
			if err != nil {
				return fmt.Errorf("%s: %w; nothing was imported", args[0], err)
			}
			return show(c, cmd, http.MethodPost, pricesPath+"/import", map[string]any{"prices": prices}, func(done operator.Imported) {
				say("Imported %s.%s", count(done.Saved, "price", "prices"), when(done.Kept > 0, fmt.Sprintf(" Kept %d that you had set.", done.Kept)))
				if skipped > 0 {
					say("Left out %s: another provider's, or without a price for tokens.", count(skipped, "entry", "entries"))
				}
			})
		}))
}
