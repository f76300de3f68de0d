package sandbox

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// sshConfigFiles returns the system's configuration file of ssh and all that it includes, for the sandbox to replace with the user's own copies.
//
// ssh refuses to start if an included file belongs to anyone but root or the user, and in a user namespace root's files seem to belong to nobody.
// Only files that ssh accepts outside the sandbox are returned, so that no other account's file comes to be trusted.
func sshConfigFiles() (files []string) {
	if os.Geteuid() == 0 {
		return nil
	}
	for waiting := []string{SSHConfig}; len(waiting) > 0; waiting = waiting[1:] {
		path := waiting[0]
		var stat unix.Stat_t
		if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Uid != 0 || stat.Mode&0o022 != 0 || slices.Contains(files, path) {
			continue
		}
		text, err := os.ReadFile(path)
		if err != nil {
			continue
		}
		files = append(files, path)
		for line := range strings.Lines(string(text)) {
			words := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t\r\n=\"", r) })
			if len(words) == 0 || !strings.EqualFold(words[0], "Include") {
				continue
			}
			for _, pattern := range words[1:] {
				if !filepath.IsAbs(pattern) {
					pattern = filepath.Join(filepath.Dir(SSHConfig), pattern)
				}
				matches, _ := filepath.Glob(pattern) // A malformed pattern includes nothing.
				waiting = append(waiting, matches...)
			}
		}
	}
	return files
}

// coverWithCopy puts a read-only copy of a file over it. The copy belongs to this account.
func (s scratch) coverWithCopy(path, name string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	fd, err := unix.Openat(s.dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o400)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	if _, err := file.Write(content); err != nil {
		return err
	}
	return bindReadOnly(s.dir, name, path)
}
