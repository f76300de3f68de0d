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

// guarded is a policy as it lies on the disk: paths that exist, with no link in them.
type guarded struct {
	hidden, readOnly []string
	// ways holds every folder and link that leads to one of those.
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

// follow walks a path as the kernel does. end is empty if there is nothing to guard.
func follow(path string) (end string, way []string, err error) {
	end = "/"
	for rest, links := strings.Split(path, "/"), 0; len(rest) > 0; {
		next := filepath.Join(end, rest[0])
		rest = rest[1:]
		info, err := os.Lstat(next)
		switch {
		case errors.Is(err, fs.ErrPermission) && owned(end): // the program could open it again with chmod
			return "", nil, fmt.Errorf("cannot look into %s, which is on the way to a guarded path", end)
		case errors.Is(err, fs.ErrPermission), errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ENAMETOOLONG), links > maxLinks:
			return "", nil, nil
		case err != nil:
			return "", nil, err
		case info.Mode()&fs.ModeCharDevice != 0: // such as a start-up file that is a link to /dev/null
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

// owned reports whether this account may chmod a folder. The owner's id cannot tell: in a namespace all others look like nobody, who may be us.
func owned(dir string) bool {
	var stat unix.Stat_t
	return unix.Stat(dir, &stat) == nil && int(stat.Uid) == os.Geteuid() && !errors.Is(unix.Chmod(dir, stat.Mode&0o7777), unix.EPERM)
}

// disks returns the block devices that this account could read every file from.
func disks() (paths []string) {
	entries, _ := os.ReadDir("/dev") // with no /dev there are none
	for _, entry := range entries {
		if path := "/dev/" + entry.Name(); entry.Type() == fs.ModeDevice && unix.Access(path, unix.R_OK) == nil {
			paths = append(paths, path)
		}
	}
	return paths
}
