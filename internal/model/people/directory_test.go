package people

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

type stubDirectory struct {
	Directory
	issuer string
	groups []string
	err    error
}

func (d *stubDirectory) Issuer() string                                   { return d.issuer }
func (d *stubDirectory) Groups(context.Context, string) ([]string, error) { return d.groups, d.err }

func TestDirectoryGroupsAreFreshOrRefused(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, s, d := t.Context(), open(t, db), &stubDirectory{issuer: "the tenant"}
		s.Directory = d
		logIn := func(name, group string, age time.Duration) string {
			who := External{Issuer: "the tenant", Subject: name, Email: name + "@example.com", EmailVerified: true, Groups: []string{group}, GroupsAt: time.Now().Add(-age)}
			return must(s.LogIn(ctx, who, identity.Requester))
		}
		check := func(what, id, want string) {
			t.Helper()
			u, err := s.Current(ctx, id)
			if got := strings.Join(u.AllGroups(), " "); got != want || (err != nil) != (want == "") {
				t.Errorf("%s: %q, %v", what, got, err)
			}
		}
		d.err = errors.New("down")
		ann, bob, cat := logIn("ann", "token", 4*time.Minute), logIn("bob", "token", 6*time.Minute), logIn("cat", "token", time.Hour)
		check("a fresh token", ann, "token")
		check("a stale one in an outage", bob, "")
		if s.RefreshGroups(ctx) == nil {
			t.Error("the job hid an outage")
		}
		d.err = fault.New(fault.NotFound, "gone")
		check("someone who left", cat, "")
		if groups := must(s.Everyone(ctx))[2].DirectoryGroups; len(groups) > 0 {
			t.Errorf("someone who left keeps %v", groups)
		}
		d.groups, d.err = []string{"graph"}, nil
		check("a stale token", bob, "graph")
		logIn("bob", "token", time.Minute)
		check("an older token again", bob, "graph")
		must(0, s.RefreshGroups(ctx))
		check("after the job", ann, "graph")

		d.issuer = "another tenant"
		if _, err := s.ByDirectoryID(ctx, "ann"); err == nil || len(must(s.Current(ctx, ann)).AllGroups()) > 0 {
			t.Error("the last tenant's ids or groups still count")
		}
	})
}
