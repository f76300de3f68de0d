//go:build unix

package descriptors

import "syscall"

func systemLimit() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return usualLimit
	}
	return uint64(limit.Cur) //nolint:unconvert // the field is signed on some systems
}
