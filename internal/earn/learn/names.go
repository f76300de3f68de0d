package learn

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

// names has the resources, refs or models that the calls reached.
type names struct {
	seen map[string]bool
	// gap says why seen is not the whole list. It is empty if it is.
	gap string
}

func (l *lesson) namesOf(kind string) *names {
	if l.names[kind] == nil {
		l.names[kind] = &names{seen: map[string]bool{}}
	}
	return l.names[kind]
}

func (n *names) add(name string) {
	switch {
	case !grant.IsPlainName(name):
		n.lacks("a call gave a name that a limit cannot spell")
	case len(n.seen) == grant.MaxGlobs && !n.seen[name]:
		n.lacks("the calls reached too many")
	default:
		n.seen[name] = true
	}
}

func (n *names) lacks(why string) {
	if n.gap == "" {
		n.gap = why
	}
}

// whole returns the names of a kind if the record has them all. Otherwise it notes why it does not.
func (l *lesson) whole(kind, noun string, learned *Learned) (_ []string, ok bool) {
	n := l.names[kind]
	if n == nil {
		return nil, false
	}
	if n.gap != "" {
		learned.note("No new limit by %s, because %s.", noun, n.gap)
		return nil, false
	}
	return slices.Sorted(maps.Keys(n.seen)), true
}

const learnAgain = "; a run with --learn records that"

func (l *lesson) readNames(call audit.Line, used *catalog.Capability) {
	for kind, reached := range call.Reached {
		for _, name := range reached {
			l.namesOf(kind).add(name)
		}
	}
	what := fault.Clip(strings.TrimSpace(call.Method+" "+call.Path), 100)
	for _, kind := range call.Untold {
		if kind, byID := strings.CutSuffix(kind, audit.ByID); byID {
			l.namesOf(kind).lacks(what + " gave only an id" + learnAgain)
		} else {
			l.namesOf(kind).lacks("the record does not tell what " + what + " reached")
		}
	}
	// A grant that changed no branch at a provider that has them is learned as one that may change none.
	if provider := catalog.BuiltIn(used.Provider); provider != nil && provider.Refs != nil {
		l.namesOf(audit.Refs)
	}
	// Unless the grant was made for learning, a model is on record only for a call whose tokens were counted.
	uncounted := used.Meter == "" && used.ChoosesModel() && call.Method == http.MethodPost
	if uncounted && !l.grant.Learn {
		l.namesOf(audit.Models).lacks("the record does not have the model of " + what + learnAgain)
	}
}

// readModel takes the model from a result, for a grant whose calls were not read for it.
func (l *lesson) readModel(result audit.Line) {
	if l.grant.Learn || result.Charge == nil || result.Model == "" {
		return
	}
	// The answer may name the exact version, where the call named only the family.
	l.namesOf(audit.Models).add(result.Model)
	l.namesOf(audit.Models).add(price.Family(result.Model))
}

func (l *lesson) concludeResources(learned *Learned) {
	only := map[string][]string{}
	for _, kind := range catalog.ResourceKinds {
		// A limit on a kind that none of the grant's providers has is refused at minting.
		if !l.someProviderHas(kind) {
			continue
		}
		if reached, ok := l.whole(kind, catalog.ResourceNoun(kind), learned); ok && len(reached) > 0 {
			only[kind] = reached
		} else if old := l.grant.Only[kind]; old != nil {
			only[kind] = old
		}
	}
	learned.Request.Only = only
}

func (l *lesson) someProviderHas(kind string) bool {
	for _, name := range l.providers {
		if provider := catalog.BuiltIn(name); provider != nil && provider.Resources[kind] != nil {
			return true
		}
	}
	return false
}

func (l *lesson) concludeBranches(learned *Learned) {
	learned.Request.Push = l.grant.Push
	refs, ok := l.whole(audit.Refs, "branch", learned)
	if !ok {
		return
	}
	learned.Request.Push = []string{}
	for _, ref := range refs {
		// A limit that begins with refs/ is for a whole ref, so a branch that begins so keeps its prefix.
		if branch, isBranch := strings.CutPrefix(ref, grant.BranchPrefix); isBranch && !strings.HasPrefix(branch, "refs/") {
			ref = branch
		} else if !strings.HasPrefix(ref, "refs/") {
			continue // This is no ref at all, and must not turn into a branch.
		}
		learned.Request.Push = append(learned.Request.Push, ref)
	}
}

func (l *lesson) concludeModels(learned *Learned) {
	models, _ := l.whole(audit.Models, "model", learned)
	models = slices.DeleteFunc(models, func(model string) bool { return !price.ValidModel(model) || !l.grant.Limits.AllowsModel(model) })
	if len(models) > 0 {
		learned.Request.Limits.Models = models
	}
}
