package e2e

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// lastRanAt leaves a stopped broker's database as if the broker had last run at the given time.
func (b *broker) lastRanAt(then time.Time) {
	ctx := b.t.Context()
	db := must(store.Open(ctx, b.databaseFile(), ""))
	defer db.Close()
	master := must(seal.ParseKey(strings.TrimSpace(string(must(os.ReadFile(b.masterKeyFile()))))))
	state := seal.NewTable[time.Time](db, must(seal.Unlock(ctx, db, seal.Master{Key: master})), "state", nil)
	must(0, db.Write(ctx, store.Synced, func(tx *store.Tx) error { return state.Put(tx, "clock", &then) }))
}

func TestAClockThatIsSetBackRevivesNothingAndBlocksNothingNew(t *testing.T) {
	t.Parallel()
	b := keptBroker(t)
	kept := fillWithEveryKind(b)
	b.stop()
	b.lastRanAt(time.Now().AddDate(30, 0, 0))

	var fresh string
	for range 2 { // the second start no longer knows of the step
		b.start()
		b.do("GET", "/aivault/credentials", kept.PersonalToken, nil).wantStatus(401)
		b.do("POST", "/v/openai/v1/chat/completions", kept.ProxyToken, appHello).wantError(401, "token_invalid")
		b.do("POST", "/v/lent/v1/chat/completions", kept.LeaseToken, appHello).wantError(401, "token_invalid")
		b.do("POST", "/v1/chat/completions", kept.SignIn, appHello, secretHeader, kept.AppSecret).wantStatus(401)
		b.redeemShare(kept.Share).wantStatus(410)
		if fresh == "" {
			fresh = b.token("header/all")
		}
		b.do("GET", "/v/header/", fresh, nil).wantStatus(200)
		equal(t, "the lease", b.operate("GET", kept.Lease, nil).get("status").Str, "EXPIRED")
		equal(t, "live grants", b.operate("GET", "/api/status", nil).get("liveGrants").Int(), 1)
		equal(t, "steps on record", len(b.audit("clock.set-back")), 1)
		b.stop()
	}
}
