package main

import (
	"bytes"
	"fmt"
	"io"
)

// block is repeated to make a large body, so that neither end needs memory or much time for it.
var block = []byte(prose(64 << 10))

func writeText(w io.Writer, size int64) error {
	for ; size > 0; size -= int64(len(block)) {
		if _, err := w.Write(block[:min(size, int64(len(block)))]); err != nil {
			return err
		}
	}
	return nil
}

// readText fails unless r yields exactly what writeText writes.
func readText(r io.Reader, size int64) error {
	got := make([]byte, len(block))
	for at := int64(0); at < size; at += int64(len(block)) {
		n, err := io.ReadFull(r, got[:min(size-at, int64(len(block)))])
		if err != nil {
			return fmt.Errorf("the body ended after %d of %d bytes: %w", at+int64(n), size, err)
		}
		if !bytes.Equal(got[:n], block[:n]) {
			return fmt.Errorf("the body differs in the block at byte %d", at)
		}
	}
	extra, err := io.Copy(io.Discard, r)
	if extra > 0 {
		return fmt.Errorf("the body is %d bytes too long", extra)
	}
	return err
}
