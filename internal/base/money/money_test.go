package money

import (
	"encoding/json"
	"flag"
	"math"
	"math/big"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "5000")
	os.Exit(m.Run())
}

func TestParseRoundsToTheNearestAndRefusesTheRest(t *testing.T) {
	for text, want := range map[string]Amount{
		"0": 0, "5": 5e9, "5.": 5e9, ".25": 25e7, "010": 1e10, "0.1": 1e8, "2.5e-6": 2500, "1E+2": 1e11, "0.0000000005": 1, "0.00000000049": 0, "10000000": Max,
	} {
		if got, err := Parse(text, Dollar); got != want || err != nil {
			t.Errorf("%s: %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ".", "-1", "+1", "1,5", "$5", " 5", "5\n", "1/2", "0x10", "1_0", "NaN", "1e99", "1e999", "10000000.000000001"} {
		if got, err := Parse(text, Dollar); err == nil {
			t.Errorf("%q was read as %s", text, got)
		}
	}
}

func TestAmountsAreWrittenWithAtLeastCents(t *testing.T) {
	for a, want := range map[Amount]string{0: "$0.00", 1: "$0.000000001", 5e8: "$0.50", 105e6: "$0.105", 100e9: "$100.00"} {
		if a.String() != want {
			t.Errorf("%s, want %s", a, want)
		}
	}
}

func TestJSONLosesNothing(t *testing.T) {
	type both struct {
		A Amount
		C Cents
	}
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Range(0, int64(Max)).Draw(t, "amount")
		want, got := both{Amount(n), Cents(n)}, both{}
		if text, _ := json.Marshal(want); json.Unmarshal(text, &got) != nil || got != want {
			t.Fatalf("%s became %v", text, got)
		}
	})
}

func TestArithmeticRoundsUpAndStopsAtMax(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, n, per := rapid.Int64Range(0, int64(Max)).Draw(t, "a"), rapid.Int64().Draw(t, "n"), rapid.Int64Range(1, math.MaxInt64).Draw(t, "per")
		want := new(big.Int).Mul(big.NewInt(a), big.NewInt(max(n, 0)))
		want.Add(want, big.NewInt(per-1)).Quo(want, big.NewInt(per))
		if want.Cmp(big.NewInt(int64(Max))) > 0 {
			want.SetInt64(int64(Max))
		}
		if got := Amount(a).Scale(n, per); int64(got) != want.Int64() || got.Plus(Max) != Max {
			t.Fatalf("%d, want %s", got, want)
		}
	})
}

func TestPeriodsBeginAtMidnightUTC(t *testing.T) {
	now := time.Date(2027, 1, 1, 0, 30, 0, 0, time.FixedZone("", 3600))
	for period, want := range map[Period]string{Day: "2026-12-31", Month: "2026-12-01", "": ""} {
		if got := period.Start(now); got != want {
			t.Errorf("%q: %s", period, got)
		}
	}
}
