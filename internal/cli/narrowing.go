package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/rule"
)

// narrowingFlagNames lists the flags that narrowingFlags declares.
var narrowingFlagNames = []string{"repo", "only", "push", "deny-if", "ask-if"}

// narrowingFlags limit a grant to some resources, branches and arguments.
type narrowingFlags struct {
	repos, only, push []string
	rules             rule.Set
}

func (f *narrowingFlags) declare(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.repos, "repo", nil, "the only repositories that it may use, as `OWNER/NAME`; * matches any text")
	flags.StringSliceVar(&f.only, "only", nil, "the only resources that it may use, as `KIND=GLOB`; the kinds are "+joined(catalog.ResourceKinds))
	flags.StringSliceVar(&f.push, "push", nil, "the only branches that it may create, move or delete, as `GLOB`s; a tag needs refs/tags/…, and '' allows none")
	// A rule may have commas and spaces in it, so each use of these flags takes exactly one.
	flags.StringArrayVar(&f.rules.DenyIf, "deny-if", nil, "refuse a call for which the CEL expression `EXPR` is true; repeatable")
	flags.StringArrayVar(&f.rules.AskIf, "ask-if", nil, "make a call for which `EXPR` is true wait until you allow it; repeatable")
}

func (f *narrowingFlags) build(cmd *cobra.Command) (grant.Narrowing, error) {
	n := grant.Narrowing{Only: map[string][]string{}, Set: f.rules}
	// An empty value, as an unset shell variable gives, must never leave the grant without its limit.
	for name, values := range map[string][]string{"repo": f.repos, "only": f.only} {
		if cmd.Flags().Changed(name) && len(values) == 0 {
			return n, usage("--%s is empty; name at least one", name)
		}
	}
	if f.repos != nil {
		n.Only["repo"] = f.repos
	}
	for _, limit := range f.only {
		kind, glob, hasKind := strings.Cut(limit, "=")
		if !hasKind {
			return n, usage("--only takes KIND=GLOB for each resource, like --only bucket=reports bucket=logs")
		}
		n.Only[kind] = append(n.Only[kind], glob)
	}
	if cmd.Flags().Changed("push") {
		n.Push = append([]string{}, f.push...)
	}
	return n, nil
}

// credentialRules returns the list that replaces a credential's rules of one kind, or nil if the flag was not given.
func credentialRules(cmd *cobra.Command, flag string, given []string) *[]string {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	if slices.Equal(given, []string{"none"}) {
		return &[]string{}
	}
	return &given
}

// labelled returns the arguments with which fields prints each of some sentences on a line of its own.
func labelled(label string, sentences []string) (pairs []string) {
	for _, sentence := range sentences {
		pairs = append(pairs, label, sentence)
	}
	return pairs
}
