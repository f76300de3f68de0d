package keeper

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/outside/keeper/keepertest"
)

// Two of the UIDs look like flags.
const (
	folderUID = "-folder000000000000000"
	recordUID = "-record000000000000000"
	directUID = "direct0000000000000000"
	absentUID = "absent0000000000000000"
)

type object = map[string]any

type handlerTransport struct{ http.Handler }

func (h handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w.Result(), r.Context().Err()
}

func setUp(t *testing.T) (*Client, keepertest.Vault) {
	t.Parallel()
	v := keepertest.New(t.TempDir())
	v.Change(func(s *keepertest.State) {
		s.Folders[folderUID] = &keepertest.Folder{Name: "Operations"}
		s.Records[recordUID] = &keepertest.Record{Title: "Database", Folder: folderUID, Revision: 3}
		s.Records[directUID] = &keepertest.Record{Title: "Server", Type: "pamMachine", Revision: 1}
	})
	return New(Config{
		Application: application(v.Application()), Transport: handlerTransport{v}, Timeout: time.Minute,
		Commander: v.Commander(), File: v.File(), Env: []string{"GORACE=atexit_sleep_ms=0"}, Exclusive: new(store.DB).Exclusive,
	}), v
}

func application(text string) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return text, nil }
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, code fault.Code, final bool) {
	t.Helper()
	if !fault.Is(err, code) || Final(err) != final || strings.Contains(fmt.Sprintf("%+v", *fault.From(err)), keepertest.Password) {
		t.Fatalf("got %v (final: %v), want %s (final: %v) in our own words", err, Final(err), code, final)
	}
}

func TestRecords(t *testing.T) {
	c, v := setUp(t)
	c.config.Application = application(base64.StdEncoding.EncodeToString([]byte(v.Application())) + "\n")
	v.Change(func(s *keepertest.State) { s.KeyID = "17" })
	records, folders, err := c.Records(t.Context())
	ok(t, err)
	want := []Record{{directUID, "Server", "", 1}, {recordUID, "Database", folderUID, 3}}
	if !slices.Equal(records, want) || !slices.Equal(folders, []Folder{{folderUID, "Operations"}}) {
		t.Fatalf("got %v and %v", records, folders)
	}
	if one, err := c.Record(t.Context(), recordUID); one != want[1] {
		t.Fatalf("got %v, %v", one, err)
	}
	_, err = c.Record(t.Context(), absentUID)
	wantError(t, err, fault.NotFound, true)
}

func TestSuspectAnswers(t *testing.T) {
	for _, name := range []string{"hang", "down", "key-loop", "not-json", "wrong-shape", "empty", "record", "folder"} {
		t.Run(name, func(t *testing.T) {
			c, v := setUp(t)
			v.Fail("get_secret", name)
			if name == "hang" {
				c.config.Timeout = 50 * time.Millisecond
			}
			_, _, err := c.Records(t.Context())
			wantError(t, err, fault.UpstreamUnreachable, false)
			if name != "empty" {
				_, err = c.Record(t.Context(), recordUID)
				wantError(t, err, fault.UpstreamUnreachable, false)
			}
		})
	}
}

func TestThrottleIsNotProlonged(t *testing.T) {
	for _, status := range []string{"403", "429"} {
		t.Run(status, func(t *testing.T) {
			c, v := setUp(t)
			v.Fail("get_secret", status)
			for range 2 {
				_, _, err := c.Records(t.Context())
				wantError(t, err, fault.RateLimited, false)
			}
			if calls := v.State().Calls["get_secret"]; calls != 1 {
				t.Fatalf("%d calls", calls)
			}
		})
	}
}

func TestApplication(t *testing.T) {
	c, v := setUp(t)
	for _, text := range []string{"", "US:" + keepertest.Password, strings.Replace(v.Application(), "appKey", "clientKey", 1)} {
		c.config.Application = application(text)
		_, _, err := c.Records(t.Context())
		wantError(t, err, fault.AuthFailed, false)
	}
	if calls := v.State().Calls; len(calls) != 0 {
		t.Fatalf("an unbound configuration was used: %v", calls)
	}
	c.config.Application = application(keepertest.New(t.TempDir()).Application())
	_, _, err := c.Records(t.Context())
	wantError(t, err, fault.AuthFailed, true)
}

func TestSharesTakeTurns(t *testing.T) {
	c, v := setUp(t)
	var wg sync.WaitGroup
	shares, errs := make([]Share, 3), make([]error, 3)
	for i := range shares {
		wg.Go(func() { shares[i], errs[i] = c.CreateShare(t.Context(), recordUID, fmt.Sprint("-", i), 61*time.Second) })
	}
	wg.Wait()
	v.Change(func(s *keepertest.State) {
		for _, share := range s.Shares {
			share.Opened = share.ID == shares[1].ID
			if share.Period != "2mi" {
				t.Errorf("it lasts %s", share.Period)
			}
		}
	})
	for i, share := range shares {
		ok(t, errs[i])
		opened, err := c.RemoveShare(t.Context(), recordUID, "", share.ID)
		if s := v.State(); err != nil || opened != (i == 1) || len(s.Shares) != 2-i || !slices.Contains(s.Links, share.URL) {
			t.Fatalf("share %d: opened %v, %v, %d left", i, opened, err, len(s.Shares))
		}
	}
	if opened, err := c.RemoveShare(t.Context(), recordUID, "", shares[0].ID); !opened || err != nil {
		t.Fatalf("one that is already gone: opened %v, %v", opened, err)
	}
}

func TestCreateFails(t *testing.T) {
	c, v := setUp(t)
	for name, code := range map[string]fault.Code{
		"logged-out": fault.AuthFailed, "ignored": fault.AuthFailed, "throttled": fault.RateLimited, "crash": fault.UpstreamUnreachable, "denied": fault.PolicyViolation,
	} {
		v.Fail("create", name)
		_, err := c.CreateShare(t.Context(), recordUID, "a", time.Hour)
		wantError(t, err, code, name == "denied")
	}
	v.Fail("create", "")
	for _, uid := range []string{absentUID, directUID} {
		_, err := c.CreateShare(t.Context(), uid, "a", time.Hour)
		wantError(t, err, fault.PolicyViolation, true)
	}
	v.Fail("create", "hang")
	c.config.Timeout = 50 * time.Millisecond
	_, err := c.CreateShare(t.Context(), recordUID, "a", time.Hour)
	wantError(t, err, fault.UpstreamUnreachable, false)
}

func TestRemovalIsConfirmed(t *testing.T) {
	c, v := setUp(t)
	known, err := c.CreateShare(t.Context(), recordUID, "known", time.Hour)
	ok(t, err)
	v.Fail("create", "dies")
	_, err = c.CreateShare(t.Context(), recordUID, "lost", time.Hour)
	wantError(t, err, fault.UpstreamUnreachable, false)
	// The name "-" was never made, and is the start of every id.
	if _, err := c.RemoveShare(t.Context(), recordUID, "-", ""); err != nil || len(v.State().Shares) != 2 {
		t.Fatalf("a share that was never made: %v", err)
	}
	for i, share := range [][2]string{{"lost", ""}, {"known", known.ID}} {
		for _, f := range [][2]string{{"remove", "ignored"}, {"remove", "logged-out"}, {"list", "logged-out"}} {
			v.Fail(f[0], f[1])
			if opened, err := c.RemoveShare(t.Context(), recordUID, share[0], share[1]); err == nil || !opened {
				t.Fatalf("%s with %v: opened %v, %v", share[0], f, opened, err)
			}
			v.Fail(f[0], "")
		}
		if opened, err := c.RemoveShare(t.Context(), recordUID, share[0], share[1]); err != nil || opened || len(v.State().Shares) != 1-i {
			t.Fatalf("%s: opened %v, %v", share[0], opened, err)
		}
	}
}

func TestBadInputRunsNothing(t *testing.T) {
	c, v := setUp(t)
	for _, bad := range []string{"", "two words", "${name}", "--config=other", recordUID + "\n"} {
		_, asUID := c.CreateShare(t.Context(), bad, "a", time.Hour)
		_, asName := c.CreateShare(t.Context(), recordUID, bad, time.Hour)
		_, asID := c.RemoveShare(t.Context(), recordUID, "", bad)
		_, asFolder := c.Members(t.Context(), bad)
		_, asRotated := c.RotationDue(t.Context(), bad)
		for _, err := range []error{asUID, asName, asID, asFolder, asRotated} {
			wantError(t, err, fault.InvalidRequest, true)
		}
	}
	ok(t, os.WriteFile(v.File(), []byte(`{"commands":["whoami"]}`), 0o600))
	_, err := c.Members(t.Context(), folderUID)
	wantError(t, err, fault.AuthFailed, false)
	if calls := v.State().Calls; len(calls) != 0 {
		t.Fatalf("Commander ran: %v", calls)
	}
}

func TestMembers(t *testing.T) {
	c, v := setUp(t)
	v.Change(func(s *keepertest.State) {
		s.Folders[folderUID].Users = []object{
			{"username": "Ann@example.com", "owner": true, "manage_users": true, "expiration": "never"},
			{"username": "bo@example.com", "manage_users": true, "expiration": "2999-01-01T00:00:00"},
			{"username": "cy@example.com", "expiration": "2999-01-01 00:00:00"},
			{"username": "late@example.com", "expiration": "2001-01-01 00:00:00"},
			{"username": "odd@example.com", "expiration": "soon"},
		}
		s.Folders[folderUID].Teams = []object{{"name": "Ops", "manage_records": true, "expiration": "never"}}
	})
	got, err := c.Members(t.Context(), folderUID)
	if !slices.Equal(got, []Member{{"ann@example.com", "", "OWNER"}, {"bo@example.com", "", "MANAGER"}, {"cy@example.com", "", "VIEWER"}, {"", "Ops", "EDITOR"}}) {
		t.Fatalf("got %v, %v", got, err)
	}
	_, err = c.Members(t.Context(), recordUID)
	wantError(t, err, fault.UpstreamUnreachable, false)
}

func TestRotationDue(t *testing.T) {
	c, v := setUp(t)
	for _, tc := range []struct {
		info       object
		due, fails bool
	}{
		{info: nil},
		{info: object{"status": "RRS_ONLINE", "ready_to_rotate": true}},
		{info: object{"status": "RRS_ONLINE", "ready_to_rotate": true, "disabled": true}, due: true},
		{info: object{"status": "RRS_ONLINE"}, due: true},
		{info: object{"status": "RRS_CONTROLLER_DOWN"}, due: true},
		{info: object{"status": "RRS_NEW"}, fails: true},
	} {
		v.Change(func(s *keepertest.State) { s.Records[recordUID].Rotation = tc.info })
		if reason, err := c.RotationDue(t.Context(), recordUID); (reason != "") != tc.due || (err != nil) != tc.fails {
			t.Errorf("%v: got %q, %v", tc.info, reason, err)
		}
	}
}
