package app

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// heapSlack is how much more garbage the collector allows. With a heap of a few megabytes it would otherwise run every few hundred
	// calls.
	heapSlack = 12 << 20
	// maxGCPercent is needed because the runtime also scales its smallest heap, of 4 MiB, by the percentage.
	maxGCPercent = 400
	// minGCPercent is the garbage that is allowed beside large bodies.
	minGCPercent = 10
)

// heapTuner sets the garbage collector's pace after each collection.
//
// Go allows as much garbage as there is live memory. That would double the memory that grants may take for large bodies,
// although those are cheap to collect: they have no pointers. So only the rest of the heap counts towards the garbage allowed.
type heapTuner struct {
	bodyBytes func() int64
	percent   int
}

// tuneHeap leaves the collector alone if the operator has set GOGC.
func tuneHeap(bodyBytes func() int64) {
	if os.Getenv("GOGC") == "" {
		(&heapTuner{bodyBytes: bodyBytes}).retune()
	}
}

func (t *heapTuner) retune() {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	live := int64(sample[0].Value.Uint64()) + 1
	garbage := max(live-t.bodyBytes(), 0) + heapSlack
	if percent := int(min(max(100*garbage/live, minGCPercent), maxGCPercent)); percent != t.percent {
		t.percent = percent
		debug.SetGCPercent(percent)
	}
	// The next collection frees this object, and so runs retune again. It is too large to share a block with an object that lives on.
	runtime.AddCleanup(new([32]byte), (*heapTuner).retune, t)
}
