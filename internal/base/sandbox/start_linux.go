package sandbox

import (
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// stageName is the name under which keyvalet runs itself, to build the sandbox and then become the program.
const stageName = "keyvalet-sandbox"

// plan tells the stage what to build and run. It is sent as a gob, because JSON would mangle arguments that are not UTF-8.
type plan struct {
	Policy
	Namespaces bool
	UID, GID   int
	// Copied lists root's files that must seem to belong to the user. Only outside the namespaces can their owner be told.
	Copied []string
	// Path is empty for a trial that runs nothing.
	Path      string
	Args, Env []string
}

// failure is the stage's answer if it could not build the sandbox.
type failure struct {
	Cause string
	// Refused means that the kernel gives no usable namespaces, whatever the policy.
	Refused bool
	// Exec is set if the sandbox was built, but the program could not be run.
	Exec unix.Errno
}

func (f *failure) Error() string { return f.Cause }

func refused(step string, err error) error {
	return &failure{Cause: fmt.Sprintf("the kernel refuses unprivileged namespaces (%s: %v)", step, err), Refused: true}
}

// Available returns what the sandbox lacks on this machine, or nil.
func Available() error {
	process, err := spawn(&exec.Cmd{Dir: "/"}, true, false)(Policy{})
	if err != nil {
		return withoutNamespaces(err)
	}
	_, err = process.Wait()
	return errors.Join(err, scopesMissing(), filterMissing())
}

// Prepare begins to build a sandbox, so that the caller can do other work meanwhile. The child's standard streams must be set, and
// must be files.
func Prepare(child *exec.Cmd, lockNetwork bool) Start {
	// The kernel ends the child when the thread that started it ends, so that thread must stay.
	runtime.LockOSThread()
	launch := spawn(child, true, lockNetwork)
	return func(p Policy, warn func(error)) (*os.Process, error) { return start(child, launch, p, warn) }
}

func start(child *exec.Cmd, launch launcher, p Policy, warn func(error)) (*os.Process, error) {
	if err := errors.Join(scopesMissing(), filterMissing()); err != nil {
		warn(err)
	}
	process, err := launch(p)
	if f, ok := errors.AsType[*failure](err); ok && f.Refused {
		if p.Broker != "" {
			return nil, cannotLock(err)
		}
		warn(withoutNamespaces(err))
		process, err = spawn(child, false, false)(p)
	}
	if f, ok := errors.AsType[*failure](err); ok && f.Exec != 0 {
		return nil, &os.PathError{Op: "exec", Path: child.Path, Err: f.Exec}
	} else if err != nil {
		return nil, fault.Invalid("the sandbox could not be built: %v", err).Try("see its lists with --show-sandbox, or do without it with --no-sandbox")
	}
	return process, nil
}

func withoutNamespaces(cause error) error {
	if landlockVersion() < minLandlock {
		return fmt.Errorf("%w and has no Landlock of version %d or later: no file or socket is hidden, so the program can read the data folder", cause, minLandlock)
	}
	return fmt.Errorf("%w, so Landlock guards files only: the program can reach Unix sockets, among them the session bus (and the keyring behind it) and Docker, "+
		"and cannot make files directly in a folder above a guarded one, such as the home folder", cause)
}

// A launcher sends a policy to a stage that is waiting, and returns once the stage has become the program.
type launcher func(Policy) (*os.Process, error)

func failing(err error) launcher { return func(Policy) (*os.Process, error) { return nil, err } }

// spawn starts a stage, which waits for its plan, or for this process to end.
func spawn(child *exec.Cmd, namespaces, lockNetwork bool) launcher {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return failing(err)
	}
	line := os.NewFile(uintptr(pair[0]), "sandbox")
	stage := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{stageName, strconv.Itoa(pair[1])}, Env: []string{}, Dir: child.Dir,
		Stdin: child.Stdin, Stdout: child.Stdout, Stderr: child.Stderr, SysProcAttr: &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL},
	}
	if namespaces {
		// The stage maps its own user and group ids, because a shielded process such as this one may not map its child's.
		stage.SysProcAttr.Cloneflags = unix.CLONE_NEWUSER | unix.CLONE_NEWNS
		stage.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SETPCAP, unix.CAP_NET_ADMIN, unix.CAP_NET_BIND_SERVICE}
		if lockNetwork {
			stage.SysProcAttr.Cloneflags |= unix.CLONE_NEWNET
		}
	}
	// ExtraFiles would take descriptor 3, which the user may be passing to the program.
	if _, err = unix.FcntlInt(uintptr(pair[1]), unix.F_SETFD, 0); err == nil {
		err = stage.Start()
	}
	_ = unix.Close(pair[1]) // the stage has its own copy of this descriptor
	if err != nil && namespaces {
		err = refused("clone", errors.Unwrap(err))
	}
	if err != nil {
		_ = line.Close() // nothing was written
		return failing(err)
	}
	return func(p Policy) (*os.Process, error) {
		defer line.Close()
		if err := direct(line, plan{p, namespaces, os.Geteuid(), os.Getegid(), sshConfigFiles(), child.Path, child.Args, child.Environ()}); err != nil {
			_, _ = stage.Process.Kill(), stage.Wait() // err already says why the stage is ended
			return nil, err
		}
		return stage.Process, nil
	}
}

// direct sends the plan to the stage, and reads until the stage closes the line. The stage's first byte says that it has finished
// building, and may carry the listeners of a locked network.
func direct(line *os.File, p plan) error {
	if err := gob.NewEncoder(line).Encode(p); err != nil {
		return err
	}
	rights := make([]byte, unix.CmsgSpace(4*len(p.reachable())))
	n, size, _, _, err := unix.Recvmsg(int(line.Fd()), make([]byte, 1), rights, unix.MSG_CMSG_CLOEXEC)
	if err != nil || n == 0 {
		return errors.Join(errors.New("its process ended early"), err)
	}
	var f failure
	if err := json.NewDecoder(line).Decode(&f); err == nil {
		return &f
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	if p.Broker == "" {
		return nil
	}
	return relayReceived(rights[:size], p.reachable())
}

// relayReceived joins each listener that came from the stage to its address outside the sandbox.
func relayReceived(rights []byte, addresses []string) error {
	messages, err := unix.ParseSocketControlMessage(rights)
	if err != nil || len(messages) != 1 {
		return errors.New("no listener came from it")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil || len(fds) != len(addresses) {
		return errors.New("not every listener came from it")
	}
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "listener")
		listener, err := net.FileListener(file)
		_ = file.Close() // The listener has its own copy of the descriptor.
		if err != nil {
			return err
		}
		go relay(listener, addresses[i])
	}
	return nil
}
