package sandbox

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/landlock-lsm/go-landlock/landlock"
	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"
)

const (
	// minLandlock is the first version that can both allow a move between folders and refuse truncation.
	minLandlock = 3
	// scopedLandlock is the first version that keeps signals and abstract sockets inside the sandbox.
	scopedLandlock = 6
)

func landlockVersion() int {
	version, err := ll.LandlockGetABIVersion()
	if err != nil {
		return 0
	}
	return version
}

func scopesMissing() error {
	if landlockVersion() >= scopedLandlock {
		return nil
	}
	return errors.New("the kernel has no Landlock scopes (Linux 6.12): the program can signal this account's processes and, unless the network is locked, reach abstract Unix sockets such as X11's")
}

// landlockThread keeps this thread's signals and abstract sockets inside the sandbox. If files is set, because no mounts guard the
// files, it guards them too.
func landlockThread(g guarded, files bool) error {
	var config landlock.Config
	var rules []landlock.Rule
	version := landlockVersion()
	if version >= scopedLandlock {
		config.Scoped = ll.ScopeAbstractUnixSocket | ll.ScopeSignal
	}
	if files && version >= minLandlock {
		config.HandledAccessFS = landlock.V3.HandledAccessFS
		rules = append(g.allow("/", true), landlock.PathAccess(ll.AccessFSReadDir, "/"))
	}
	fd, flags, err := config.NewRulesetFD(rules...)
	if err != nil || fd < 0 {
		return err
	}
	defer unix.Close(fd)
	return ll.LandlockRestrictSelf(fd, flags)
}

// allow returns rules that allow everything at path which is not guarded. Landlock has no rule that denies, so a folder above a
// guarded path is allowed entry by entry.
func (g guarded) allow(path string, isDir bool) (rules []landlock.Rule) {
	if slices.Contains(g.hidden, path) {
		return nil
	}
	_, readOnly := covering(g.readOnly, path)
	switch {
	case isDir && g.ways[path]:
		entries, _ := os.ReadDir(path) // a folder that cannot be listed gets no rules, and so stays closed
		for _, entry := range entries {
			if entry.Type() != fs.ModeSymlink {
				rules = append(rules, g.allow(filepath.Join(path, entry.Name()), entry.IsDir())...)
			}
		}
		return rules
	case isDir && readOnly:
		return []landlock.Rule{landlock.RODirs(path).IgnoreIfMissing()}
	case isDir:
		return []landlock.Rule{landlock.RWDirs(path).WithRefer().IgnoreIfMissing()}
	case readOnly:
		return []landlock.Rule{landlock.ROFiles(path).IgnoreIfMissing()}
	}
	return []landlock.Rule{landlock.RWFiles(path).IgnoreIfMissing()}
}
