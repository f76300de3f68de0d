package sandbox

import "golang.org/x/sys/unix"

// Shield stops core dumps of this process, and stops others of its account from reading its memory or environment.
func Shield() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
