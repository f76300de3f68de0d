package rate

import (
	"testing"
	"time"
)

func TestARateCountsAllowedCallsInAnyOneMinute(t *testing.T) {
	w, start := &Windows{}, time.Now()
	two, one, shared := Limit{Of: "a", PerMinute: 2}, Limit{Of: "a", PerMinute: 1}, Limit{Of: "b", PerMinute: 1}
	for _, step := range []struct {
		second, wait time.Duration
		rates        []Limit
	}{
		{0, 0, []Limit{two}}, {50, 0, []Limit{two}}, {59, 1, []Limit{two}},
		{60, 0, []Limit{two}}, {61, 49, []Limit{two}}, // a fixed window would have started afresh
		{62, 58, []Limit{one}},                                   // lowered, so both calls must age
		{63, 47, []Limit{shared, two}}, {64, 0, []Limit{shared}}, // a refusal uses up no other limit
		{65, 60, []Limit{{Of: "c"}}}, {200, 0, []Limit{two}},
	} {
		now, wait := start.Add(step.second*time.Second), time.Duration(0)
		if refusal := w.Check(now, step.rates...); refusal != nil {
			wait = refusal.RetryAfter
		} else {
			w.Count(now, step.rates...)
		}
		if wait != step.wait*time.Second {
			t.Errorf("at second %d: wait %s, want %d s", step.second, wait, step.wait)
		}
	}
	if len(w.times) != 1 {
		t.Errorf("idle limits are remembered: %v", w.times)
	}
}
