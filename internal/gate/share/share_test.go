package share

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func smallPool() *Pool {
	return NewPool(Limits{Grant: Amount{1 << 20, 2, 1}, Group: Amount{2 << 20, 3, 3}, All: Amount{3 << 20, 4, 4}}, func(token string) error {
		if token == "revoked" {
			return fault.New(fault.TokenInvalid, "the token was revoked")
		}
		return nil
	})
}

func TestAGrantItsGroupAndTheBrokerEachHaveALimit(t *testing.T) {
	pool := smallPool()
	var claims []*Claim
	for _, step := range []struct {
		taker   Taker
		refusal string
	}{
		{Taker{Grant: "a", Group: "app"}, ""}, {Taker{Grant: "a", Group: "app"}, ""}, {Taker{Grant: "a", Group: "app"}, "the grant"},
		{Taker{Grant: "b", Group: "app"}, ""}, {Taker{Grant: "c", Group: "app"}, "the app"},
		{Taker{Grant: "d"}, ""}, {Taker{Grant: "e"}, "the broker"},
	} {
		claim := new(pool.Claim(step.taker))
		claims = append(claims, claim)
		err := claim.Take(Amount{Connections: 1})
		if (err == nil) != (step.refusal == "") || err != nil && (!fault.Is(err, fault.RateLimited) || !strings.HasPrefix(err.Error(), step.refusal)) {
			t.Fatalf("%v: got %v, want a refusal by %q", step.taker, err, step.refusal)
		}
	}
	for _, claim := range claims {
		claim.Release()
		claim.Release()
		if claim.Take(Amount{Connections: 1}) == nil {
			t.Error("a claim took more after its release")
		}
	}
	if pool.all != (Amount{}) || len(pool.byGrant)+len(pool.byGroup) > 0 {
		t.Errorf("still in use: %v %v %v", pool.all, pool.byGrant, pool.byGroup)
	}
}

func TestReadAllCountsWhatItKeeps(t *testing.T) {
	const limit = 300 << 10
	for _, size := range []int64{0, 1, FreeBytes, FreeBytes + 1, limit, limit + 1} {
		for _, length := range []int64{size, -1} {
			pool, body := smallPool(), bytes.Repeat([]byte("x"), int(size))
			claim := pool.Claim(Taker{Grant: "a"})
			got, err := claim.ReadAll(iotest.HalfReader(bytes.NewReader(body)), length, limit)
			counted := pool.MemoryInUse()
			switch {
			case size > limit:
				if !errors.Is(err, ErrTooLarge) {
					t.Errorf("%d bytes, declared as %d: %v", size, length, err)
				}
			case err != nil || !bytes.Equal(got, body):
				t.Errorf("%d bytes, declared as %d: read %d, %v", size, length, len(got), err)
			case size > FreeBytes && (counted < size || counted > 2*size+1), size < FreeBytes && counted > 0:
				t.Errorf("%d bytes, declared as %d, count as %d", size, length, counted)
			}
		}
	}
}

func TestABodyThatDoesNotFitIsRefusedUnread(t *testing.T) {
	claim := smallPool().Claim(Taker{Grant: "a"})
	if _, err := claim.ReadAll(iotest.ErrReader(io.ErrUnexpectedEOF), 2<<20, 4<<20); !fault.Is(err, fault.RateLimited) {
		t.Error(err)
	}
}

func TestASlowBodyIsNoLongerReadOnceItsTokenHasEnded(t *testing.T) {
	claim := smallPool().Claim(Taker{Grant: "a", Token: "revoked"})
	if _, err := claim.ReadAll(iotest.OneByteReader(strings.NewReader("slow")), 4, 4); !fault.Is(err, fault.TokenInvalid) {
		t.Error(err)
	}
}

func TestLinesComeInABurstAndThenOneByOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lines := &Lines{Burst: 5, Interval: time.Second}
		take := func(grantID string) (taken int) {
			for lines.Take(grantID) {
				taken++
			}
			return taken
		}
		if a, b := take("a"), take("b"); a != 5 || b != 5 || lines.Left("a") {
			t.Errorf("the bursts were %d and %d", a, b)
		}
		time.Sleep(2 * time.Second)
		if n := take("a"); n != 2 {
			t.Errorf("%d lines after two seconds", n)
		}
		time.Sleep(time.Hour)
		lines.Sweep()
		if remembered := len(lines.restoredAt); remembered != 0 || take("a") != 5 {
			t.Errorf("after an hour %d grants are remembered, or the burst is not 5", remembered)
		}
	})
}
