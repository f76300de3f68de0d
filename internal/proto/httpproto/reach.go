package httpproto

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/github"
)

// Reach implements gate.Content. It finds the names in a call where the catalogue says that they are.
func (f *flight) Reach(t *gate.Ticket, kind string, thorough bool) ([]gate.Reached, error) {
	search := nameSearch{f: f, kind: kind, thorough: thorough}
	if provider := catalog.BuiltIn(t.Credential.Provider); provider != nil && kind == audit.Refs {
		search.naming = provider.Refs
	} else if provider != nil {
		search.naming = provider.Resources[kind]
	}
	err := search.run()
	switch {
	case f.parsed.failure != nil:
		return nil, f.parsed.failure
	case err != nil:
		return nil, &gate.Untold{Why: err}
	}
	return search.found, nil
}

// nameSearch gathers the names of one kind in one call. Its errors are phrases that say why they cannot be told.
type nameSearch struct {
	f        *flight
	kind     string
	naming   *catalog.Naming
	thorough bool
	found    []gate.Reached
}

var errBodyUnread = errors.New("its body was not read")

func (s *nameSearch) run() error {
	f := s.f
	switch {
	case s.naming == nil && f.mayBePush():
		// The catalogue does not describe this provider's API, but git's own protocol is the same everywhere.
		// Nothing says what this server does with push options, so they are refused.
		return s.inPushWithoutOptions()
	case s.naming == nil:
		return nil
	case s.kind == audit.Refs && f.onlyGets() && f.operationFormat() == "":
		return nil
	case slices.ContainsFunc(s.naming.Except, f.path.Touches):
		return errors.New("this route can reach further than the one that it names")
	}
	if err := s.checkParams(); err != nil {
		return err
	}
	described := false
	for i := range s.naming.Routes {
		route := &s.naming.Routes[i]
		variables, matches := route.Match(f.call.Method, f.ticket.Capability, f.path)
		if !matches {
			continue
		}
		described = true
		if err := s.checkGuards(route, variables); err != nil {
			return err
		}
		for j := range route.Places {
			if err := s.atPlace(&route.Places[j], variables); err != nil {
				return err
			}
		}
	}
	if !described {
		return errors.New("the catalogue does not say what this route reaches")
	}
	return nil
}

// onlyGets reports whether the call's method says that it changes nothing.
func (f *flight) onlyGets() bool {
	method := f.call.Method
	return (method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions) && f.call.WebSocket == nil
}

func (s *nameSearch) checkParams() error {
	if s.naming.ExceptParams == nil || s.f.query == "" {
		return nil
	}
	query, err := s.f.queryFields()
	if err != nil {
		return fmt.Errorf("its query cannot be read, as %w", err)
	}
	excepted := fields.NewSpellings(s.naming.ExceptParams)
	for name := range query.Form {
		if param := excepted.StandsFor(name); param != "" {
			return fmt.Errorf("with ?%s it can reach further than the one that it names", param)
		}
	}
	return nil
}

// atPlace adds the names that stand at one place of the call.
func (s *nameSearch) atPlace(place *catalog.Place, variables catalog.Variables) (err error) {
	var values []string
	// given is set if the upstream will certainly find a value at the place, and so will not use its default.
	given := true
	switch {
	case place.Body == "git-push-without-options":
		return s.inPushWithoutOptions()
	case place.Body != "":
		return s.inBody(place.Body)
	case place.LookUp != nil:
		s.found = append(s.found, gate.Reached{LookUp: func() (string, error) { return s.lookUpAt(place, variables) }})
		return nil
	case place.Path != "":
		name, ok := variables.Name(place.Path)
		if !ok {
			return errors.New("its path is percent-encoded twice")
		}
		values = []string{name}
	case place.Header != "":
		values, err = s.inHeader(place.Header)
		given = values != nil
	default:
		values, given, err = s.inField(place)
	}
	if err != nil {
		return err
	}
	for _, value := range values {
		if err := s.addValue(place, value); err != nil {
			return err
		}
	}
	switch {
	case given || place.Optional:
		return nil
	case place.Otherwise != nil:
		return s.atPlace(place.Otherwise, variables)
	}
	return fmt.Errorf("it has no %s%s", place.Field, place.Header)
}

func (s *nameSearch) inHeader(name string) (values []string, _ error) {
	for given, all := range s.f.call.Header {
		if foldName(given) == foldName(name) {
			values = append(values, all...)
		}
	}
	// Such a header has a path in it, which must not lead out of the resource with which it begins.
	for _, value := range values {
		path, _, _ := strings.Cut(value, "?")
		if _, err := catalog.ParsePath("/" + strings.TrimPrefix(path, "/")); err != nil {
			return nil, fmt.Errorf("its header %s could be read in several ways", name)
		}
	}
	return values, nil
}

// inField returns a field's values in the query and in the body together, since servers differ on which of the two wins.
func (s *nameSearch) inField(place *catalog.Place) (values []string, given bool, _ error) {
	f := s.f
	var inQuery, inBody []string
	query, err := f.queryFields()
	if err == nil {
		inQuery, err = query.Values(place.Field)
	}
	if err != nil {
		return nil, false, fmt.Errorf("its query cannot be read, as %w", err)
	}
	if !s.thorough && !f.bodyIsAtHand() {
		return nil, false, errBodyUnread
	}
	body, err := f.bodyFields()
	if err == nil {
		inBody, err = body.Values(place.Field)
	}
	if err != nil {
		return nil, false, fmt.Errorf("its body cannot be read, as %w", err)
	}
	switch {
	case f.onlyGets():
		// A server may pass over the body of a GET.
		given = len(inQuery) > 0
	case place.Otherwise != nil:
		// A server may pass over the query of a call that has a body, and would then use its default.
		given = len(inBody) > 0
	default:
		given = len(inQuery)+len(inBody) > 0
	}
	return slices.Concat(inQuery, inBody), given, nil
}

// addValue adds the names in one value.
func (s *nameSearch) addValue(place *catalog.Place, value string) (err error) {
	names := []string{value}
	switch place.Format {
	case "list":
		names = strings.Split(value, ",")
	case "github-search":
		if names, err = github.SearchedRepos(value); err != nil {
			return err
		}
	}
	for _, name := range names {
		if place.Extract != nil {
			match := place.Extract.Regexp().FindStringSubmatch(name)
			if match == nil {
				return fmt.Errorf("its %s%s has a form that is not known", place.Field, place.Header)
			}
			name = match[1]
		}
		if err := s.addName(place.Prefix + name); err != nil {
			return err
		}
	}
	return nil
}

func (s *nameSearch) addName(text string) error {
	if s.naming != nil && s.naming.IsID(text) {
		lookUp := func() (string, error) { return s.lookUpID(text) }
		s.found = append(s.found, gate.Reached{ID: text, LookUp: lookUp})
		return nil
	}
	name, err := s.normalize(text)
	s.found = append(s.found, gate.Reached{Name: name})
	return err
}

// normalize returns a name in the spelling in which it is compared, and refuses a text that is no name at all.
func (s *nameSearch) normalize(name string) (string, error) {
	if s.naming != nil {
		name = s.naming.Normalize(name)
	}
	if name == "" || s.naming != nil && s.naming.Form != nil && !s.naming.Form.Regexp().MatchString(name) {
		return "", errors.New("it has a name that is not of the usual form")
	}
	return name, nil
}

// inBody adds the names in a body that has a format of its own.
func (s *nameSearch) inBody(format string) error {
	f := s.f
	if format == "git-push" {
		head, err := f.push()
		if err != nil {
			return err
		}
		for _, ref := range head.Refs {
			s.found = append(s.found, gate.Reached{Name: ref})
		}
		return nil
	}
	// Reading GraphQL may correct the Content-Type, which a call that is only observed must keep.
	if !s.thorough && !f.readsAsSent(catalog.GraphQL) {
		return errBodyUnread
	}
	operations, err := f.graphQL()
	switch {
	case err != nil:
		return err
	case format == "graphql-queries" && graphQLType(operations) != "query":
		return errors.New("it is not a GraphQL query")
	case format == "graphql-queries":
		return nil
	}
	find := github.Repos
	if s.kind == audit.Refs {
		find = github.Refs
	}
	targets, err := find(operations)
	for i := 0; err == nil && i < len(targets); i++ {
		if target := targets[i]; target.Read == nil {
			err = s.addName(target.Name)
		} else {
			s.found = append(s.found, gate.Reached{LookUp: func() (string, error) { return s.lookUpNode(target) }})
		}
	}
	return err
}
