package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// backstage is where a scratch file system is mounted. What was there before is then mounted over it again, so that no path leads into
// the scratch file system.
const backstage = "/dev"

// mount applies the policy to this mount namespace.
func (g guarded) mount(copied []string) error {
	cwd, err := unix.Getwd()
	if err != nil {
		return fmt.Errorf("find the working folder: %w", err)
	}
	if folder, hidden := covering(g.hidden, cwd); hidden {
		return fmt.Errorf("the working folder is in %s, which is hidden", folder)
	}
	s, err := openScratch()
	if err != nil {
		return refused("mount, which needs Linux 5.12", err)
	}
	// Each folder that leads to a guarded path must not be renamed or removed, and the kernel refuses both for anything that is a
	// mount point anywhere in the namespace. The mounts are made on a copy of the tree, because rename and link would fail across a
	// mount point in the real one.
	for _, path := range slices.Backward(slices.Sorted(maps.Keys(g.ways))) {
		if path == "/" || within(path, "/proc") {
			continue
		}
		if err := s.cover(backstage + "/tree" + path); err != nil {
			return fmt.Errorf("pin %s: %w", path, err)
		}
	}
	if err := attach(s.covered, backstage); err != nil {
		return fmt.Errorf("put back %s: %w", backstage, err)
	}
	if err := ownTerminals(); err != nil {
		return fmt.Errorf("hide other terminals: %w", err)
	}
	for i, path := range copied {
		if err := s.coverWithCopy(path, fmt.Sprint("copy", i)); err != nil {
			return fmt.Errorf("copy %s: %w", path, err)
		}
	}
	for _, path := range g.readOnly {
		if err := bindReadOnly(unix.AT_FDCWD, path, path); err != nil {
			return fmt.Errorf("make %s read-only: %w", path, err)
		}
	}
	// Backwards, so that what is inside a folder is covered before the folder itself.
	for _, path := range slices.Backward(g.hidden) {
		if err := s.cover(path); err != nil {
			return fmt.Errorf("hide %s: %w", path, err)
		}
	}
	return os.Chdir(cwd) // the working folder is entered again, since the old one may lie beneath a new mount
}

// ownTerminals hides the account's other terminals, into which keys and passwords are typed. The program's own terminal stays, as
// /dev/console.
func ownTerminals() error {
	if _, err := os.Stat("/dev/pts"); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for fd := range 3 {
		if path, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", fd)); within(path, "/dev/pts") {
			_ = unix.Mount(path, "/dev/console", "", unix.MS_BIND, "") // this only gives the terminal a name; /dev/tty works without it
			break
		}
	}
	return unix.Mount("devpts", "/dev/pts", "devpts", unix.MS_NOSUID|unix.MS_NOEXEC, "newinstance,ptmxmode=0666,mode=0620")
}

// scratch has two descriptors, which close at exec: one for the scratch file system, and one for a copy of what it covers.
type scratch struct{ dir, covered int }

// openScratch fills the backstage with an empty file, an empty folder, and a copy of the whole tree.
func openScratch() (s scratch, err error) {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return s, err
	}
	tree, err := copyTree(unix.AT_FDCWD, "/")
	if err != nil {
		return s, err
	}
	if s.covered, err = copyTree(unix.AT_FDCWD, backstage); err != nil {
		return s, err
	}
	if err := unix.Mount("keyvalet", backstage, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=700"); err != nil {
		return s, err
	}
	if s.dir, err = unix.Open(backstage, unix.O_PATH|unix.O_CLOEXEC, 0); err != nil {
		return s, err
	}
	if err := unix.Mknodat(s.dir, "file", unix.S_IFREG|0o600, 0); err != nil {
		return s, err
	}
	if err := unix.Mkdirat(s.dir, "folder", 0o700); err != nil {
		return s, err
	}
	if err := unix.Mkdirat(s.dir, "tree", 0o700); err != nil {
		return s, err
	}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Propagation: unix.MS_PRIVATE}); err != nil {
		return s, err
	}
	return s, attach(tree, backstage+"/tree")
}

// cover puts an empty file or folder over a path.
func (s scratch) cover(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	if info.IsDir() {
		return bindReadOnly(s.dir, "folder", path)
	}
	return bindReadOnly(s.dir, "file", path)
}

func bindReadOnly(dir int, source, target string) error {
	tree, err := copyTree(dir, source)
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
		return err
	}
	return attach(tree, target)
}

func copyTree(dir int, path string) (int, error) {
	return unix.OpenTree(dir, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
}

// attach mounts a tree at target. If target is a symbolic link, the mount is on the link itself and not on what it points to.
func attach(tree int, target string) error {
	return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH)
}
