//go:build unix

package cli

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// detach parts a process from our terminal, and from the pipes and locks that we inherited, whose owners would wait for it.
func detach(process *exec.Cmd) {
	process.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	process.ExtraFiles = make([]*os.File, 247) // nil closes a descriptor: 3 to 249, under the lowest usual limit
}

// inForeground reports whether the terminal sends its signals to our process group, and so to the child already.
func inForeground() bool {
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	foreground, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // it cannot fail for this process
	return err == nil && foreground == own
}

func forward(signals <-chan os.Signal, child *os.Process) {
	for sig := range signals {
		fromKeyboard := sig == unix.SIGINT || sig == unix.SIGQUIT || sig == unix.SIGTSTP || sig == unix.SIGWINCH
		if !fromKeyboard || !inForeground() {
			_ = child.Signal(sig) // it may have just exited
		}
	}
}

// supervise runs the child in our own process group, so that the terminal and pipelines treat it as if it ran alone.
// It returns once the child has ended. exit then ends this process in the same way.
func supervise(child *exec.Cmd, start func() (*os.Process, error)) (exit func() error, err error) {
	signals := make(chan os.Signal, 16)
	for _, sig := range []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGTSTP, unix.SIGCONT, unix.SIGWINCH} {
		if !signal.Ignored(sig) { // under nohup the child must ignore it too
			signal.Notify(signals, sig)
		}
	}
	runtime.LockOSThread() // the child dies with the thread that started it
	child.SysProcAttr = diesWithParent()
	process, err := start()
	if err != nil {
		return nil, err
	}
	go forward(signals, process)
	for {
		var status unix.WaitStatus
		_, err := unix.Wait4(process.Pid, &status, unix.WUNTRACED, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, err
		case status.Stopped():
			if status.StopSignal() != unix.SIGTTIN && status.StopSignal() != unix.SIGTTOU { // those stop the whole group
				_ = unix.Kill(os.Getpid(), unix.SIGSTOP) // the shell watches us, not the child
			}
		case status.Signaled():
			return func() error { return dieOf(status.Signal()) }, nil
		default:
			return func() error { return exitStatus(status.ExitStatus()) }, nil
		}
	}
}

// dieOf lets a shell see the signal, so that Ctrl-C also ends a loop. Go would answer the other signals with a stack dump.
func dieOf(sig unix.Signal) error {
	if sig == unix.SIGINT || sig == unix.SIGTERM || sig == unix.SIGHUP || sig == unix.SIGKILL {
		signal.Reset(sig)
		_ = unix.Kill(os.Getpid(), sig) // if we live, the status below says the same
		time.Sleep(time.Second)
	}
	return exitStatus(128 + int(sig))
}
