//go:build !linux

package sandbox

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
)

// Available returns what the sandbox lacks on this machine, or nil.
func Available() error {
	return errors.New("there is no sandbox on " + runtime.GOOS + ": the program can read the data folder, the keyring and every other secret of this account")
}

// Start starts child unconfined, after a warning.
func Start(child *exec.Cmd, p Policy, warn func(error)) (*os.Process, error) {
	if p.Broker != "" {
		return nil, cannotLock(errors.New(runtime.GOOS + " has no network namespaces"))
	}
	warn(Available())
	err := child.Start()
	return child.Process, err
}
