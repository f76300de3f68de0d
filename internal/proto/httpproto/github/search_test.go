package github

import (
	"strings"
	"testing"
)

func TestASearchIsConfinedByItsRepoQualifiers(t *testing.T) {
	for text, want := range map[string]string{
		`repo:acme/app`: "acme/app",
		`author:octo label:"good first" repo:acme/app`:  "acme/app",
		`repo:"acme/app" crash`:                         "acme/app",
		`( label:a OR label:b ) repo:acme/app type:pr`:  "acme/app",
		`repo:acme/app "this OR that" does not work`:    "acme/app",
		`repo:acme/app repo:acme/web`:                   "acme/app acme/web",
		`repo:acme/app (crash OR REPO : acme/secret)`:   "acme/app acme/secret",
		"repo:acme/app crash\trepo:acme/secret":         "acme/app acme/secret",
		`repo:acme/app repo:acme/app,acme/secret crash`: "acme/app acme/app,acme/secret",
	} {
		if repos, err := SearchedRepos(text); strings.Join(repos, " ") != want {
			t.Errorf("%s: got %q and %v, want %q", text, repos, err, want)
		}
	}
}

func TestASearchThatCouldLeaveItsRepositoriesIsAnError(t *testing.T) {
	for _, text := range []string{
		``, `password`, `-repo:acme/app`, `- repo:acme/app`, `NOT repo:acme/app`, `not  repo:acme/app`, `xrepo:acme/app`,
		`repo: acme/app`, `repo:"acme/app x"`, `repo:"" acme/app`,
		`repo:acme/app OR password`, `repo:acme/app or password`, `repo:acme/app OR(password)`, "repo:acme/app x\nOR\npassword",
		`repo:acme/app org:acme`, `repo:acme/app user:octo`, `repo:acme/app (owner:acme)`,
		`" repo:acme/app "`, `"a \" repo:acme/app \" b"`, `" repo:acme/app`, `/a| repo:acme/app /`, `path:/a| repo:acme/app /`,
		`( repo:acme/app OR password )`, `repo:acme/app ) OR ( password`, `repo:acme/app (`,
	} {
		if repos, err := SearchedRepos(text); err == nil {
			t.Errorf("%s gave %q", text, repos)
		}
	}
}
