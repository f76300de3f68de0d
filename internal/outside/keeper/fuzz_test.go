package keeper

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Whatever Commander prints, a result is one that the output bears out, and an error does not quote it.
func FuzzCommanderOutput(f *testing.F) {
	const secret = "printed-secret"
	uid, id := strings.Repeat("u", 22), strings.Repeat("i", 86)
	f.Add(uint8(0), "https://keeper.test/vault/share/#"+secret+strings.Repeat("k", 43-len(secret))+"\n")
	f.Add(uint8(1), `[{"record_uid":"`+uid+`","share_link_id":"`+id+`","opened":null,"status":"Generated"}]`)
	f.Add(uint8(1), "null")
	f.Add(uint8(1), secret)
	f.Add(uint8(2), `{"folder_uid":"`+uid+`","users":[{"username":"A@example.com","owner":true,"expiration":"never"}],"teams":[{"name":"`+secret+`"}]}`)
	dir := f.TempDir()
	settings, printed := filepath.Join(dir, "config.json"), filepath.Join(dir, "printed")
	if err := os.WriteFile(settings, []byte("{}"), 0o600); err != nil {
		f.Fatal(err)
	}
	c := New(Config{
		Commander: []string{"sh", "-c", `exec cat "$0"`, printed}, File: settings, Env: []string{"PATH=" + os.Getenv("PATH")}, Timeout: time.Minute,
		Exclusive: func(_ context.Context, _ string, fn func() error) error { return fn() },
	})
	f.Fuzz(func(t *testing.T, command uint8, stdout string) {
		err := os.WriteFile(printed, []byte(stdout), 0o600)
		if err != nil {
			t.Fatal(err)
		}
		var sound bool
		text := strings.TrimSpace(stdout)
		switch command % 3 {
		case 0:
			var share Share
			share, err = c.CreateShare(t.Context(), uid, "name", time.Minute)
			sound = share.URL == text && strings.HasPrefix(text, "https://") && !strings.ContainsAny(text, " \n@?") && idForm().MatchString(share.ID)
		case 1:
			var shares map[string]bool
			var list []json.RawMessage
			shares, err = c.shares(t.Context(), uid)
			sound = json.Unmarshal([]byte(text), &list) == nil && list != nil && (len(shares) == 0) == (len(list) == 0)
		default:
			var members []Member
			members, err = c.Members(t.Context(), uid)
			sound = json.Valid([]byte(text))
			for _, m := range members {
				sound = sound && (m.Email == "") != (m.Team == "") && m.Email == strings.ToLower(m.Email)
			}
		}
		if err == nil && !sound || err != nil && strings.Contains(err.Error(), secret) {
			t.Fatalf("%q: %v", stdout, err)
		}
	})
}
