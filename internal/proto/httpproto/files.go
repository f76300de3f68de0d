package httpproto

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Files says which files a caller may have the broker read.
type Files struct {
	// Roots are the folders that any such caller may have read. Their symbolic links are resolved at start-up, so nobody can point them elsewhere later.
	Roots []string
	// Forbidden files and folders are never read, wherever they are and under whatever name.
	Forbidden []string
	// Home is the operator's home folder. It is too wide to count as a grant's working folder, and so is every folder above it.
	Home string
	// IsKey recognises the broker's own keys, in whatever file they were saved.
	IsKey func(text string) bool
}

func inside(dir, path string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}

func (p *Files) roots(g *grant.Grant) []string {
	if g.WorkDir == "" || filepath.Dir(g.WorkDir) == g.WorkDir || inside(g.WorkDir, p.Home) {
		return p.Roots
	}
	return append([]string{g.WorkDir}, p.Roots...)
}

// forbidden returns the identities of the forbidden paths and of the entries directly inside them. A hard link has the same identity under another name.
func (p *Files) forbidden() (all []fs.FileInfo) {
	for _, path := range p.Forbidden {
		if info, err := os.Stat(path); err == nil {
			all = append(all, info)
		}
		entries, _ := os.ReadDir(path) // Most of the paths are files or do not exist, and so have no entries.
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil {
				all = append(all, info)
			}
		}
	}
	return all
}

// open opens a regular file that the grant may send, and returns its size.
func (p *Files) open(g *grant.Grant, path string) (*os.File, int64, error) {
	if !g.Files {
		return nil, 0, fault.Policy("only a token that the operator minted on the broker's machine may have it read files").Try("send the bytes yourself, through /v/CREDENTIAL/…")
	}
	if !filepath.IsAbs(path) {
		if g.WorkDir == "" {
			return nil, 0, fault.Invalid("the file's path is not absolute").Try("give the whole path")
		}
		path = filepath.Join(g.WorkDir, path)
	}
	shown := fault.Clip(path, 200)
	allowed := func(path string) bool {
		return slices.ContainsFunc(p.roots(g), func(root string) bool { return inside(root, path) })
	}
	refusal := fault.Policy("%q is not a regular file in a folder that this token may read", shown).
		Try("put it in the temporary folder or the one where the token was minted, or start the broker with --file-root DIR")
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		// The caller learns that a file is missing only in a folder where it could have had the file read.
		dir, dirErr := filepath.EvalSymlinks(filepath.Dir(path))
		if _, linkErr := os.Lstat(path); dirErr == nil && allowed(dir) && errors.Is(linkErr, fs.ErrNotExist) {
			return nil, 0, fault.Invalid("the file %q does not exist", shown).Try("check the path")
		}
		return nil, 0, refusal
	}
	if !allowed(resolved) {
		return nil, 0, refusal
	}
	file, info, err := openWithoutLinks(resolved, p.forbidden())
	if err != nil {
		return nil, 0, refusal
	}
	start := make([]byte, 512)
	n, _ := file.ReadAt(start, 0) // If this read fails, so will the one that sends the file.
	if text, _ := textfile.Decode(start[:n]); p.IsKey(textfile.Value(text)) {
		return nil, 0, errors.Join(refusal, file.Close())
	}
	return file, info.Size(), nil
}

// openWithoutLinks opens a resolved path one step at a time, so that a link swapped in meanwhile leads nowhere.
func openWithoutLinks(path string, forbidden []fs.FileInfo) (*os.File, fs.FileInfo, error) {
	volume := filepath.VolumeName(path) + string(filepath.Separator)
	dir, err := os.OpenRoot(volume)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = dir.Close() }()
	// genuine reports whether what was opened is the entry itself, and is not forbidden.
	genuine := func(name string, opened fs.FileInfo) bool {
		entry, err := dir.Lstat(name)
		return err == nil && os.SameFile(entry, opened) && !slices.ContainsFunc(forbidden, func(f fs.FileInfo) bool { return os.SameFile(f, opened) })
	}
	steps := strings.Split(strings.TrimPrefix(path, volume), string(filepath.Separator))
	for _, name := range steps[:len(steps)-1] {
		next, err := dir.OpenRoot(name + "/.")
		if err != nil {
			return nil, nil, err
		}
		info, err := next.Stat(".")
		ok := err == nil && genuine(name, info)
		_ = dir.Close()
		dir = next
		if !ok {
			return nil, nil, fs.ErrPermission
		}
	}
	name := steps[len(steps)-1]
	file, err := dir.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0) // Opening a named pipe would otherwise wait for a writer.
	if err != nil {
		return nil, nil, err
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && genuine(name, info) {
		return file, info, nil
	}
	return nil, nil, errors.Join(fs.ErrPermission, file.Close())
}
