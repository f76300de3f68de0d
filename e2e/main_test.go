// Package e2e drives the built binary with real clients, against upstreams on loopback.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"testing"
)

// binary is the keyvalet under test.
var binary string

func TestMain(m *testing.M) {
	// Most tests wait more than they compute. A flag on the command line still wins.
	_ = flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0)))
	dir, err := os.MkdirTemp("", "keyvalet-e2e")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	binary = filepath.Join(dir, "keyvalet")
	args := []string{"build", "-o", binary}
	if raceDetector {
		args = append(args, "-race")
	}
	status := 1
	if out, err := exec.Command("go", append(args, "../cmd/keyvalet")...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "build: %v\n%s", err, out)
	} else {
		status = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(status)
}

// dependOnSources looks at every source file. The go tool sees that, and so does not reuse a result after one has changed.
var dependOnSources = sync.OnceFunc(func() {
	_ = filepath.Walk("../internal", func(string, os.FileInfo, error) error { return nil })
})
