// Package textfile reads text as editors and shells really save it, and replaces files without risk of losing them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// MaxSize is the largest text that is read.
const MaxSize = 16 << 20

// Encoding returns the Unicode encoding of data, from its byte-order mark or, for UTF-16 without one, its zero bytes.
func Encoding(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte{0xEF, 0xBB, 0xBF}):
		return unicode.UTF8BOM
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case len(data) > 1 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case len(data) > 1 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// Decode returns data as UTF-8 with LF line endings.
func Decode(data []byte) (string, error) {
	data, err := Encoding(data).NewDecoder().Bytes(data)
	if err != nil || !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return "", errors.New("it is not UTF-8 or UTF-16 text; save it as UTF-8")
	}
	text := strings.TrimLeft(string(data), "\uFEFF")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), nil
}

// ReadRaw reads r whole, up to MaxSize.
func ReadRaw(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if len(data) > MaxSize {
		return nil, fmt.Errorf("it is larger than %d MiB", MaxSize>>20)
	}
	return data, err
}

// ReadAll reads and decodes r.
func ReadAll(r io.Reader) (string, error) {
	data, err := ReadRaw(r)
	if err != nil {
		return "", err
	}
	return Decode(data)
}

// Read reads and decodes a file.
func Read(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := ReadAll(f)
	if err != nil {
		return "", fmt.Errorf("read %s: %w", path, err)
	}
	return text, nil
}

// Value strips the space and the pair of quotes that surround a pasted value.
func Value(text string) string {
	text = strings.TrimSpace(text)
	for _, q := range []string{`"`, `'`} {
		if len(text) > 2 && strings.HasPrefix(text, q) && strings.HasSuffix(text, q) && strings.Count(text, q) == 2 {
			return text[1 : len(text)-1]
		}
	}
	return text
}

// Replace writes a file that only its owner can read, and syncs it to disk. A reader finds the old content or all of the new.
func Replace(path string, content io.Reader) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	// Windows cannot sync a folder.
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// PEM removes the space around each line, which an editor or a web page may have added.
func PEM(text string) []byte {
	var clean []byte
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" {
			clean = append(append(clean, line...), '\n')
		}
	}
	return clean
}

// ReadPEM reads a file of certificates or keys.
func ReadPEM(path string) ([]byte, error) {
	text, err := Read(path)
	return PEM(text), err
}
