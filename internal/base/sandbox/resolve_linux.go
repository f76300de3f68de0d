package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const maxLinks = 40

// guarded is a policy resolved against the disk: its paths exist, and contain no symbolic links.
type guarded struct {
	hidden, readOnly []string
	// ways has every folder and link that leads to a guarded path.
	ways map[string]bool
}

func resolve(p Policy) (g guarded, err error) {
	g.ways = map[string]bool{}
	if g.hidden, err = g.followAll(p.Hidden); err == nil {
		g.readOnly, err = g.followAll(p.ReadOnly)
	}
	return g, err
}

func (g guarded) followAll(paths []string) (found []string, err error) {
	for _, path := range paths {
		end, way, err := follow(path)
		if err != nil {
			return nil, err
		}
		if end == "" {
			continue
		}
		found = append(found, end)
		for _, step := range way {
			g.ways[step] = true
		}
	}
	slices.Sort(found)
	return slices.Compact(found), nil
}

// follow resolves a path as the kernel does, and returns its end and the folders and links on the way. end is empty if there is
// nothing to guard.
func follow(path string) (end string, way []string, err error) {
	end = "/"
	for rest, links := strings.Split(path, "/"), 0; len(rest) > 0; {
		next := filepath.Join(end, rest[0])
		rest = rest[1:]
		info, err := os.Lstat(next)
		switch {
		// The folder is closed now, but the program could open it again with chmod.
		case errors.Is(err, fs.ErrPermission) && owned(end):
			return "", nil, fmt.Errorf("cannot look into %s, which is on the way to a guarded path", end)
		case errors.Is(err, fs.ErrPermission), errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ENAMETOOLONG), links > maxLinks:
			return "", nil, nil
		case err != nil:
			return "", nil, err
		// A device needs no guard. A start-up file may be a link to /dev/null, for example.
		case info.Mode()&fs.ModeCharDevice != 0:
			return "", nil, nil
		}
		way = append(way, next)
		if info.Mode()&fs.ModeSymlink == 0 {
			end = next
			continue
		}
		target, err := os.Readlink(next)
		if err != nil {
			return "", nil, err
		}
		if filepath.IsAbs(target) {
			end = "/"
		}
		rest, links = append(strings.Split(target, "/"), rest...), links+1
	}
	return end, way, nil
}

// owned reports whether this account may chmod a folder. The owner's id cannot show that: in a user namespace every other account
// appears as "nobody", which may also be this account's name.
func owned(dir string) bool {
	var stat unix.Stat_t
	return unix.Stat(dir, &stat) == nil && int(stat.Uid) == os.Geteuid() && !errors.Is(unix.Chmod(dir, stat.Mode&0o7777), unix.EPERM)
}

// disks returns the block devices through which this account could read every file.
func disks() (paths []string) {
	entries, _ := os.ReadDir("/dev") // with no /dev there are none
	for _, entry := range entries {
		if path := "/dev/" + entry.Name(); entry.Type() == fs.ModeDevice && unix.Access(path, unix.R_OK) == nil {
			paths = append(paths, path)
		}
	}
	return paths
}
