package catalog

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func eachNaming(t *testing.T, fn func(t *testing.T, p *Provider, n *Naming)) {
	for _, p := range Providers() {
		namings := map[string]*Naming{}
		maps.Copy(namings, p.Resources)
		if p.Refs != nil {
			namings["refs"] = p.Refs
		}
		for kind, naming := range namings {
			t.Run(p.Provider+" "+kind, func(t *testing.T) { fn(t, p, naming) })
		}
	}
}

// placesOf returns a route's places, and the defaults that they fall back on.
func placesOf(route Route) (all []*Place) {
	for _, first := range route.Places {
		for place := &first; place != nil; place = place.Otherwise {
			all = append(all, place)
		}
	}
	return all
}

func TestEveryPatternCompiles(t *testing.T) {
	eachNaming(t, func(t *testing.T, _ *Provider, n *Naming) {
		patterns := []*Pattern{n.Form}
		if n.IDs != nil {
			patterns = append(patterns, n.IDs.Form)
		}
		for _, route := range n.Routes {
			for _, guard := range route.Guards {
				patterns = append(patterns, guard.Refuse, guard.Require)
			}
			for _, place := range placesOf(route) {
				if place.Extract != nil && place.Extract.Regexp().NumSubexp() != 1 {
					t.Errorf("%s must have one group, which is the name", place.Extract.text)
				}
			}
		}
		for _, pattern := range patterns {
			if pattern == nil {
				continue
			}
			if _, err := regexp.Compile(pattern.text); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestRoutesAndLookUpsStayOnTheProvidersHosts(t *testing.T) {
	eachNaming(t, func(t *testing.T, p *Provider, n *Naming) {
		var hosts []string
		if n.IDs != nil {
			hosts = append(hosts, n.IDs.LookUp.Host)
		}
		for _, route := range n.Routes {
			hosts = append(hosts, route.Hosts...)
			for _, place := range placesOf(route) {
				if place.LookUp != nil {
					hosts = append(hosts, place.LookUp.Host)
				}
			}
			if route.Hosts == nil && slices.ContainsFunc(p.Capabilities, func(c *Capability) bool { return c.Host() != p.Capabilities[0].Host() }) {
				t.Errorf("%v must say which of the provider's hosts it is for", route.Paths)
			}
		}
		for _, host := range hosts {
			if !slices.ContainsFunc(p.Capabilities, func(c *Capability) bool { return c.Host() == host }) {
				t.Errorf("no capability has the host %s", host)
			}
		}
		for _, prefix := range n.Except {
			if _, err := checkPrefix(prefix); err != nil {
				t.Error(err)
			}
		}
	})
}

var variablePattern = regexp.MustCompile(`\{(\w+)(?:\.\.\.)?\}`)

func variablesIn(text string) (names []string) {
	for _, match := range variablePattern.FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	return names
}

func TestEveryVariableThatIsUsedIsCaptured(t *testing.T) {
	eachNaming(t, func(t *testing.T, _ *Provider, n *Naming) {
		if n.IDs != nil && !slices.Equal(variablesIn(n.IDs.LookUp.Path), []string{"id"}) {
			t.Errorf("%s must have {id} and no other variable", n.IDs.LookUp.Path)
		}
		for _, route := range n.Routes {
			var used []string
			for _, place := range placesOf(route) {
				used = append(used, variablesIn(place.Path)...)
				if place.LookUp != nil {
					used = append(used, variablesIn(place.LookUp.Path)...)
				}
			}
			for _, guard := range route.Guards {
				used = append(used, variablesIn(guard.Path)...)
			}
			for _, pattern := range wholePatterns(route) {
				captured := variablesIn(pattern)
				if route.Under != nil {
					captured = append(captured, "under")
				}
				for _, name := range used {
					if !slices.Contains(captured, name) {
						t.Errorf("%s does not capture {%s}", pattern, name)
					}
				}
			}
		}
	})
}

func wholePatterns(route Route) (all []string) {
	if route.Under == nil {
		return route.Paths
	}
	for _, base := range route.Under {
		for _, pattern := range route.Paths {
			all = append(all, base+pattern)
		}
	}
	return all
}

func TestOnlyTheLastSegmentOfAPatternTakesSeveral(t *testing.T) {
	wellFormed := regexp.MustCompile(`^(/([^/*{}]+|\*|\{\w+\}))*(/|/\*\*|/\{\w+\.\.\.\})?$`)
	eachNaming(t, func(t *testing.T, _ *Provider, n *Naming) {
		for _, route := range n.Routes {
			for _, pattern := range wholePatterns(route) {
				if !wellFormed.MatchString(pattern) {
					t.Errorf("%s is not a pattern", pattern)
				}
			}
		}
	})
}

func TestEachPlaceHasOneSource(t *testing.T) {
	eachNaming(t, func(t *testing.T, _ *Provider, n *Naming) {
		for _, route := range n.Routes {
			for _, place := range placesOf(route) {
				sources := []bool{place.Path != "", place.Field != "", place.Header != "", place.LookUp != nil, place.Body != ""}
				if len(slices.DeleteFunc(sources, func(set bool) bool { return !set })) != 1 || place.Optional && place.Otherwise != nil {
					t.Errorf("a place of %v must have one source, and cannot both be optional and have a default", route.Paths)
				}
			}
		}
	})
}

func TestThePartsOfACapabilityDivideIt(t *testing.T) {
	eachProvider(t, func(t *testing.T, p *Provider) {
		for _, part := range p.Capabilities {
			o := part.Operations
			if o == nil {
				continue
			}
			if o.PartOf != "" {
				whole := named(p.Capabilities, o.PartOf)
				if len(whole) != 1 || whole[0].ID != o.PartOf || whole[0].Operations != nil || whole[0].Host() != part.Host() {
					t.Errorf("%s is a part of %s, which is not the id of a whole capability on its host", part.ID, o.PartOf)
				}
			}
			if o.Except != nil {
				reading := named(p.Capabilities, strings.TrimSuffix(part.ID, "-write")+"-read")
				if len(reading) != 1 || reading[0].Operations == nil || !slices.Equal(reading[0].Operations.Only, o.Except) {
					t.Errorf("%s must leave out exactly what its reading part has", part.ID)
				}
			}
		}
	})
}
