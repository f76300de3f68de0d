package telemetry

import (
	"bytes"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"time"
)

// writeRuntime and writeProcess use the names that Prometheus's own client gives, so the usual dashboards work.
func writeRuntime(p *page) {
	threads, _ := runtime.ThreadCreateProfile(nil)
	p.single("go_info", "gauge", "The version of Go.", 1, label("version", runtime.Version()))
	p.single("go_goroutines", "gauge", "Goroutines that exist.", float64(runtime.NumGoroutine()))
	p.single("go_threads", "gauge", "Threads that were made.", float64(threads))

	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	for _, s := range []struct {
		name, kind, help string
		value            uint64
	}{
		{"alloc_bytes", "gauge", "Heap that objects take.", m.Alloc},
		{"alloc_bytes_total", "counter", "Heap ever allocated.", m.TotalAlloc},
		{"mallocs_total", "counter", "Objects ever allocated.", m.Mallocs},
		{"frees_total", "counter", "Objects ever freed.", m.Frees},
		{"heap_alloc_bytes", "gauge", "Heap that objects take.", m.HeapAlloc},
		{"heap_inuse_bytes", "gauge", "Heap in spans that hold objects.", m.HeapInuse},
		{"heap_idle_bytes", "gauge", "Heap in empty spans.", m.HeapIdle},
		{"heap_released_bytes", "gauge", "Heap given back to the system.", m.HeapReleased},
		{"heap_sys_bytes", "gauge", "Heap taken from the system.", m.HeapSys},
		{"heap_objects", "gauge", "Objects on the heap.", m.HeapObjects},
		{"stack_inuse_bytes", "gauge", "Memory that stacks take.", m.StackInuse},
		{"next_gc_bytes", "gauge", "Heap size at which the next collection ends.", m.NextGC},
		{"sys_bytes", "gauge", "All memory taken from the system.", m.Sys},
	} {
		p.single("go_memstats_"+s.name, s.kind, s.help, float64(s.value))
	}

	const pauses = "go_gc_duration_seconds"
	gc := debug.GCStats{PauseQuantiles: make([]time.Duration, 5)}
	debug.ReadGCStats(&gc)
	p.heading(pauses, "summary", "Pauses for garbage collection.")
	for i, pause := range gc.PauseQuantiles {
		p.sample(pauses, pause.Seconds(), label("quantile", decimal(float64(i)/4)))
	}
	p.sample(pauses+"_sum", gc.PauseTotal.Seconds())
	p.sample(pauses+"_count", float64(gc.NumGC))
}

// writeProcess writes the process's metrics. On a system without /proc it writes only the start time.
func writeProcess(p *page, started time.Time) {
	p.single("process_start_time_seconds", "gauge", "When the broker started, in Unix time.", float64(started.Unix()))
	// Fields are counted from the end of the program's name, which may contain spaces.
	const user, system, virtual, resident, ticksPerSecond = 11, 12, 20, 21, 100
	stat, _ := os.ReadFile("/proc/self/stat")
	if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) > resident {
		p.single("process_cpu_seconds_total", "counter", "CPU time used.", (number(fields[user])+number(fields[system]))/ticksPerSecond)
		p.single("process_virtual_memory_bytes", "gauge", "Address space in use.", number(fields[virtual]))
		p.single("process_resident_memory_bytes", "gauge", "Memory in use.", number(fields[resident])*float64(os.Getpagesize()))
	}
	if open, err := os.ReadDir("/proc/self/fd"); err == nil {
		p.single("process_open_fds", "gauge", "Open file descriptors.", float64(len(open)))
	}
	limits, _ := os.ReadFile("/proc/self/limits")
	_, rest, _ := strings.Cut(string(limits), "Max open files")
	if fields := strings.Fields(rest); len(fields) > 0 {
		p.single("process_max_fds", "gauge", "The most file descriptors that may be open.", number(fields[0]))
	}
}

func number(text string) float64 {
	n, _ := strconv.ParseFloat(text, 64) // the kernel wrote it
	return n
}
