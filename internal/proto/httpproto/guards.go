package httpproto

import (
	"errors"
	"slices"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// This file stops the calls that fit a route of the catalogue, and yet can do more than the route says.

// checkGuards returns the reason of the first guard that stops the call.
func (s *nameSearch) checkGuards(route *catalog.Route, variables catalog.Variables) error {
	for i := range route.Guards {
		guard := &route.Guards[i]
		values, err := s.guardedValues(guard, variables)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(values, guard.Stops) {
			return errors.New(guard.Why)
		}
	}
	return nil
}

func (s *nameSearch) guardedValues(guard *catalog.Guard, variables catalog.Variables) ([]string, error) {
	if guard.Header != "" {
		return s.inHeader(guard.Header)
	}
	if guard.Path != "" {
		return []string{variables.Loosely(guard.Path)}, nil
	}
	var all []string
	for _, field := range guard.Fields {
		values, _, err := s.inField(&catalog.Place{Field: field})
		if err != nil {
			return nil, err
		}
		all = append(all, values...)
	}
	return all, nil
}

// inPushWithoutOptions adds the refs of a push to a server that may act on push options.
// At GitLab an option can merge a merge request, or open one in another project.
func (s *nameSearch) inPushWithoutOptions() error {
	head, err := s.f.push()
	switch {
	case err != nil:
		return err
	case head.HasOptions():
		return errors.New("it has push options (git push -o), which can merge a merge request or open one elsewhere")
	case s.kind == audit.Refs:
		return s.inBody("git-push")
	}
	return nil
}
