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

// detach separates a process from this terminal, and from inherited pipes and locks, whose owners would otherwise wait for it to end.
func detach(process *exec.Cmd) {
	process.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	process.ExtraFiles = make([]*os.File, 247) // Each nil closes a descriptor, here 3 to 249, which is under the lowest usual limit.
}

// inForeground reports whether the terminal sends its signals to our process group, and so to the child already.
func inForeground() bool {
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	foreground, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // This cannot fail for the calling process.
	return err == nil && foreground == own
}

func forward(signals <-chan os.Signal, child *os.Process) {
	for sig := range signals {
		fromKeyboard := sig == unix.SIGINT || sig == unix.SIGQUIT || sig == unix.SIGTSTP || sig == unix.SIGWINCH
		if !fromKeyboard || !inForeground() {
			_ = child.Signal(sig) // This fails only if the child has just exited.
		}
	}
}

// supervise runs the child in our own process group, so that the terminal and pipelines treat it as if it ran alone.
// It returns once the child has ended. exit then ends this process in the same way.
func supervise(child *exec.Cmd, start func() (*os.Process, error)) (exit func() error, err error) {
	signals := make(chan os.Signal, 16)
	for _, sig := range []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGTSTP, unix.SIGCONT, unix.SIGWINCH} {
		if !signal.Ignored(sig) { // Under nohup the signal is ignored, and the child must inherit that.
			signal.Notify(signals, sig)
		}
	}
	runtime.LockOSThread() // The child is killed when the thread that started it ends.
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
			if status.StopSignal() != unix.SIGTTIN && status.StopSignal() != unix.SIGTTOU { // Those signals stop the whole process group, this process included.
				_ = unix.Kill(os.Getpid(), unix.SIGSTOP) // The shell watches this process and not the child, so this one stops too.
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
		_ = unix.Kill(os.Getpid(), sig) // If this process survives the signal, the exit status below says the same.
		time.Sleep(time.Second)
	}
	return exitStatus(128 + int(sig))
}
