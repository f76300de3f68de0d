package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"
)

const (
	mebibyte = 1 << 20
	tick     = 10 * time.Millisecond // the unit of times in /proc, whatever the kernel's own rate
)

// cpuTime returns the CPU time that the process and its children have used. nginx does its work in children.
func (p *process) cpuTime() (total time.Duration) {
	if p == nil {
		return 0
	}
	// The fields are counted from the end of the program's name, which may contain spaces.
	const parent, user, system = 1, 11, 12
	pid := strconv.Itoa(p.pid)
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		stat, _ := os.ReadFile(path)
		fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
		if len(fields) > system && (path == "/proc/"+pid+"/stat" || fields[parent] == pid) {
			total += time.Duration(number(fields[user])+number(fields[system])) * tick
		}
	}
	return total
}

// memory returns the resident bytes, now and at their peak.
func (p *process) memory() (now, peak int64, err error) {
	status := p.statusFile()
	now, peak = number(field(status, "VmRSS"))<<10, number(field(status, "VmHWM"))<<10
	if now == 0 || peak == 0 {
		err = fmt.Errorf("%s does not say how much memory is in use", status)
	}
	return now, peak, err
}

// fileMemory returns the resident bytes that the kernel can drop and read again from files. They vary with how the binary came into
// the page cache.
func (p *process) fileMemory() int64 { return number(field(p.statusFile(), "RssFile")) << 10 }

func (p *process) statusFile() string { return fmt.Sprintf("/proc/%d/status", p.pid) }

func hardware() string {
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	return fmt.Sprintf("%d cores (%s %s), %.1f GiB, Linux %s, %s", runtime.NumCPU(), runtime.GOARCH, field("/proc/cpuinfo", "model name"),
		float64(number(field("/proc/meminfo", "MemTotal")))/(1<<20), bytes.TrimSpace(kernel), runtime.Version())
}

// field reads one value from a file of "name: value" lines.
func field(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func number(text string) int64 {
	n, _ := strconv.ParseInt(strings.TrimSuffix(text, " kB"), 10, 64)
	return n
}
