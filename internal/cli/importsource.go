package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/dotenv"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// envFile is a .env file as it was when it was read.
type envFile struct {
	*dotenv.File
	path string
	data []byte
}

func readEnvFile(path string) (*envFile, error) {
	r, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot open the file: %w", errors.Unwrap(err)) // The file's name is left out, because it may be a misplaced key.
	}
	defer r.Close()
	f := &envFile{path: path}
	if f.data, err = textfile.ReadRaw(r); err == nil {
		f.File, err = dotenv.Parse(f.data)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return f, nil
}

// remove replaces the file, or the one it links to, by one without the entries.
func (f *envFile) remove(entries []dotenv.Entry) error {
	target, err := filepath.EvalSymlinks(f.path)
	if err != nil {
		return err
	}
	info, err := os.Stat(target)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("it is not a regular file")
	}
	now, err := os.ReadFile(target)
	if err != nil {
		return err
	}
	if !bytes.Equal(now, f.data) {
		return errors.New("it changed after it was read")
	}
	if err := textfile.Replace(target, bytes.NewReader(f.Without(entries))); err != nil {
		return err
	}
	return os.Chmod(target, info.Mode())
}

func environmentEntries() (entries []dotenv.Entry) {
	for _, pair := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(pair, "=")
		entries = append(entries, dotenv.Entry{Name: name, Value: textfile.Value(value)})
	}
	return entries
}
