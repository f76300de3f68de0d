package gate

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// This file applies a grant's limits on resources and branches. It also records what an action reaches where the
// grant has no such limit, so that a narrower grant can be learned from the record.

const (
	// maxLookUps bounds the names of one action that must be looked up, and maxRecordedNames those of each kind that its line keeps.
	maxLookUps       = 32
	maxRecordedNames = 16
	maxNameBytes     = 256

	// A look-up counts against none of a grant's limits, and yet uses its credential. These bound how fast a grant can cause them.
	lookUpBurst    = 200
	lookUpInterval = time.Second
)

// Reached is one resource or ref that an action reaches.
type Reached struct {
	// Name is empty if it must be looked up.
	Name string
	// ID is what the caller gave in the name's place, if anything.
	ID string
	// LookUp asks the upstream for the name. It returns an empty one if the id stands for nothing of the kind.
	LookUp func() (string, error)
}

// Untold is a protocol's answer when it cannot tell what an action reaches. Its text finishes a sentence.
type Untold struct{ Why error }

func (u *Untold) Error() string { return u.Why.Error() }

// checkResources applies the grant's limits on resources, if the provider has any of a kind that the grant limits.
// Where several kinds are limited, one of them must tell what the action reaches, and none may find it outside.
func (t *Ticket) checkResources() error {
	provider := catalog.BuiltIn(t.Credential.Provider)
	if provider == nil || provider.Resources == nil {
		return nil
	}
	var untold error
	told := false
	for _, kind := range catalog.ResourceKinds {
		naming := provider.Resources[kind]
		if naming == nil {
			continue
		}
		globs, limited := t.Principal.Grant.Only[kind]
		if !limited {
			if err := t.observe(kind); err != nil {
				return err
			}
			continue
		}
		err := t.checkKind(kind, naming, globs)
		if why, ok := errors.AsType[*Untold](err); ok {
			noun := catalog.ResourceNoun(kind)
			untold = fault.Policy("the grant may use only the %s %s, and the %s of this call cannot be told: %v", noun, listed(globs), noun, why).
				Try("use a call that names the %s, or a grant without that limit", noun)
			continue
		}
		if err != nil {
			return err
		}
		told = true
	}
	if told {
		return nil
	}
	return untold
}

func listed(globs []string) string { return fault.Clip(strings.Join(globs, " or "), 300) }

func (t *Ticket) checkKind(kind string, naming *catalog.Naming, globs []string) error {
	reached, err := t.reach(kind, true)
	if err != nil {
		return err
	}
	for _, r := range reached {
		// A glob is for names. An id is allowed only as a whole, because C* is not meant to match every channel's id.
		if r.ID != "" && slices.Contains(globs, r.ID) {
			t.noteReached(kind, r.ID)
			continue
		}
		name, err := t.nameOf(kind, r)
		if err != nil {
			return err
		}
		if name == "" || slices.ContainsFunc(globs, func(glob string) bool { return grant.MatchGlob(naming.Normalize(glob), name) }) {
			continue
		}
		// The name behind an id is in the record, but the caller must not learn it.
		shown, flag := fault.Clip(r.Name, 200), "--only "+kind+"=NAME"
		if r.Name == "" {
			shown = "another one"
		}
		if kind == "repo" {
			flag = "--repo OWNER/NAME"
		}
		return fault.Policy("the grant may use only the %s %s, and this call reaches %s", catalog.ResourceNoun(kind), listed(globs), shown).
			Try("the owner can make a grant that also names it, with %s", flag)
	}
	return nil
}

// checkRefs applies the grant's limit on the refs that may be created, moved or deleted.
func (t *Ticket) checkRefs() error {
	g := t.Principal.Grant
	if g.Push == nil {
		return t.observe(audit.Refs)
	}
	allowed := "only the branch " + listed(g.Push)
	if len(g.Push) == 0 {
		allowed = "no branch"
	}
	reached, err := t.reach(audit.Refs, true)
	for i := 0; err == nil && i < len(reached); i++ {
		var ref string
		if ref, err = t.nameOf(audit.Refs, reached[i]); err == nil && ref != "" && !g.MayPush(ref) {
			return fault.Policy("the grant may change %s, and this call would change %s", allowed, fault.Clip(ref, 200)).
				Try("work on a branch that it allows, and leave this change to a person; the owner can allow more with --push")
		}
	}
	if why, ok := errors.AsType[*Untold](err); ok {
		return fault.Policy("the grant may change %s, and what this call would do to branches cannot be told: %v", allowed, why).
			Try("leave this change to a person, or use a grant without --push")
	}
	return err
}

// observe records what an action reaches of a kind that the grant does not limit. Only a grant that is made for
// learning has large bodies read and ids looked up for that.
func (t *Ticket) observe(kind string) error {
	learning := t.Principal.Grant.Learn
	reached, err := t.reach(kind, learning)
	for i := 0; err == nil && i < len(reached); i++ {
		switch r := reached[i]; {
		case r.Name != "" || learning:
			_, err = t.nameOf(kind, r)
		case r.ID != "":
			t.noteReached(kind, r.ID)
		default:
			t.noteUntold(kind + audit.ByID)
		}
	}
	if _, ok := errors.AsType[*Untold](err); ok {
		t.noteUntold(kind)
		return nil
	}
	return err
}

func (t *Ticket) reach(kind string, thorough bool) ([]Reached, error) {
	reached, err := t.content.Reach(t, kind, thorough)
	lookUps := 0
	for _, r := range reached {
		if r.Name == "" {
			lookUps++
		}
	}
	if err == nil && lookUps > maxLookUps {
		err = &Untold{errors.New("it gives too many ids")}
	}
	return reached, err
}

// nameOf returns the name of something that the action reaches, and notes it for the record.
func (t *Ticket) nameOf(kind string, r Reached) (name string, err error) {
	if name = r.Name; name == "" {
		name, err = r.LookUp()
	}
	if err == nil && name != "" {
		t.noteReached(kind, name)
	}
	return name, err
}

func (t *Ticket) noteReached(kind, name string) {
	switch names := t.reached[kind]; {
	case slices.Contains(names, name):
	case len(names) == maxRecordedNames || len(name) > maxNameBytes:
		t.noteUntold(kind)
	case t.reached == nil:
		t.reached = map[string][]string{kind: {grant.Redact(name)}}
	default:
		t.reached[kind] = append(names, grant.Redact(name))
	}
}

func (t *Ticket) noteUntold(kind string) {
	if !slices.Contains(t.untold, kind) {
		t.untold = append(t.untold, kind)
	}
}

// RecordLookUp must be called before a protocol uses the ticket's credential to ask the upstream what an id stands for.
// Like an action, a look-up that cannot be recorded is not sent.
func (t *Ticket) RecordLookUp(host, verb, target string) error {
	if !t.gate.lookUpLines.Take(t.Principal.Grant.ID) {
		refusal := fault.New(fault.RateLimited, "the grant's calls have needed too many ids looked up").Try("wait for Retry-After, and give names in place of ids where the API takes them")
		refusal.RetryAfter = lookUpInterval
		return refusal
	}
	e := t.entry(audit.EventLookUp, audit.EventLookUp)
	e.Host, e.Method, e.Path = host, verb, recordable(target, maxRefusedTargetBytes)
	return t.gate.Log.Commit(func(tx *audit.Tx) error { return tx.Append(e) })
}
