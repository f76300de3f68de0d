package store

import (
	"errors"
	"os"
	"path/filepath"
)

// A SQLite database has a reserve: a file beside it that does nothing but take up room. When the disk is full, the
// reserve is shrunk for as long as it takes to store a revocation or to prune the audit log.
const (
	reserveName = "keyvalet.reserve"
	reserveSize = 8 << 20
	// reserveForPruning is the part of the reserve that only pruning may use. Pruning must first copy the write-ahead log,
	// which is about 4 MiB, into the database.
	reserveForPruning = 6 << 20
	// workingRoom is what the reserve leaves free when it grows, so that it never takes the room of the write-ahead log.
	workingRoom = 5 << 20
	// minRoom is the free space below which a disk counts as full.
	minRoom = 1 << 20
	// reserveStep is how much the reserve grows at a time, so that it can take whatever room is left.
	reserveStep = 16 << 10
)

// ErrDiskFull means that the disk of a SQLite database has no room for more records.
var ErrDiskFull = errors.New("the data folder's disk is full")

// Room returns the free bytes on a folder's disk, together with ErrDiskFull if they are too few.
func Room(dir string) (int64, error) {
	free, err := freeBytes(dir)
	if err != nil {
		return 0, err
	}
	if free < minRoom {
		return free, ErrDiskFull
	}
	return free, nil
}

// reserve is the path of the reserve file. Its methods do what they can and report nothing: the write that needs the room reports its own failure.
type reserve string

func reserveBeside(databasePath string) reserve {
	return reserve(filepath.Join(filepath.Dir(databasePath), reserveName))
}

func (r reserve) room() (int64, error) { return Room(filepath.Dir(string(r))) }

func (r reserve) diskIsFull() bool {
	_, err := r.room()
	return errors.Is(err, ErrDiskFull)
}

func (r reserve) size() int64 {
	info, err := os.Stat(string(r))
	if err != nil {
		return 0
	}
	return info.Size()
}

func (r reserve) shrinkTo(size int64) {
	if r.size() > size {
		_ = os.Truncate(string(r), size)
	}
}

// growTo makes the reserve as large as it can, up to size.
func (r reserve) growTo(size int64) {
	have := r.size()
	if have >= size {
		return
	}
	file, err := os.OpenFile(string(r), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer file.Close()
	if allocate(file, size) == nil {
		return
	}
	for zeros := make([]byte, reserveStep); have < size; have += reserveStep {
		if _, err := file.WriteAt(zeros[:min(reserveStep, size-have)], have); err != nil {
			return
		}
	}
}

// refill grows the reserve towards its whole size, as far as that leaves the database room to work.
func (r reserve) refill() {
	have := r.size()
	if have >= reserveSize {
		return
	}
	if free, err := r.room(); err == nil {
		r.growTo(min(reserveSize, have+free-workingRoom))
	}
}

// lend shrinks the reserve to keep while fn runs, and then takes back as much as fn has left.
func (r reserve) lend(keep int64, fn func() error) error {
	defer r.growTo(r.size())
	r.shrinkTo(keep)
	return fn()
}
