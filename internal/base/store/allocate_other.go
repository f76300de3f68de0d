//go:build !linux

package store

import (
	"errors"
	"os"
)

// allocate is not available here, so the reserve is written out instead.
func allocate(*os.File, int64) error { return errors.ErrUnsupported }
