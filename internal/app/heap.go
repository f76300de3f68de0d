package app

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

const (
	// With a heap of a few megabytes the collector would run every few hundred calls, so it allows this much more garbage.
	heapSlack = 12 << 20
	// maxGCPercent is needed because the runtime scales its smallest heap, of 4 MiB, by the percentage too.
	maxGCPercent = 400
)

// slackenHeap leaves the collector alone if GOGC is set. An unused allocation would do the same, but the runtime may clear it, which makes it resident.
var slackenHeap = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" {
		retuneHeap(0)
	}
})

// retuneHeap runs again after each collection.
func retuneHeap(current int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := int(min(100+100*heapSlack/float64(live[0].Value.Uint64()+1), maxGCPercent))
	if percent != current {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new([32]byte), retuneHeap, percent) // large enough not to share a block with something that lives
}
