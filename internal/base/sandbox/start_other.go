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

// Prepare returns a function that warns that there is no sandbox here, and then starts child unconfined.
func Prepare(child *exec.Cmd, lockNetwork bool) Start {
	return func(_ Policy, warn func(error)) (*os.Process, error) {
		if lockNetwork {
			return nil, cannotLock(errors.New(runtime.GOOS + " has no network namespaces"))
		}
		warn(Available())
		err := child.Start()
		return child.Process, err
	}
}
