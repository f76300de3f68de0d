package cli

import (
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/windows"
)

func detach(process *exec.Cmd) {
	process.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.DETACHED_PROCESS | windows.CREATE_NEW_PROCESS_GROUP}
}

// supervise runs the child on our console, which sends it Ctrl-C by itself. exit returns its status.
func supervise(child *exec.Cmd, start func() (*os.Process, error)) (exit func() error, err error) {
	signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	if _, err := start(); err != nil {
		return nil, err
	}
	waitErr := child.Wait()
	if child.ProcessState == nil {
		return nil, waitErr
	}
	return func() error { return exitStatus(child.ProcessState.ExitCode()) }, nil
}
