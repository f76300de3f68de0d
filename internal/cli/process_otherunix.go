//go:build unix && !linux

package cli

import "syscall"

// Only Linux can end a child together with its parent. Elsewhere the child outlives a killed `run`, but its token has ended.
func diesWithParent() *syscall.SysProcAttr { return nil }
