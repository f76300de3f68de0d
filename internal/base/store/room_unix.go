//go:build linux || darwin || freebsd

package store

import "golang.org/x/sys/unix"

func freeBytes(dir string) (int64, error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return 0, err
	}
	if disk.Blocks == 0 { // a file system without a size, such as ramfs
		return 1 << 62, nil
	}
	return int64(disk.Bavail) * int64(disk.Bsize), nil //nolint:unconvert // the fields' types differ between systems
}
