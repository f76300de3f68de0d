package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/keyvalet/keyvalet/internal/fault"
)

// stageName is the name under which keyvalet runs itself, to build the sandbox and then become the program.
const stageName = "keyvalet-sandbox"

// plan is what the stage is told.
type plan struct {
	Policy
	Namespaces bool
	UID, GID   int
	// Path is empty for a trial that runs nothing.
	Path string
	Args []string
}

// failure is the stage's answer if it could not build the sandbox.
type failure struct {
	Cause string
	// Refused means that the kernel gives no usable namespaces, whatever the policy.
	Refused bool
	// Exec is set if the sandbox stood, and the program could not run.
	Exec unix.Errno
}

func (f *failure) Error() string { return f.Cause }

func refused(step string, err error) error {
	return &failure{Cause: fmt.Sprintf("the kernel refuses unprivileged namespaces (%s: %v)", step, err), Refused: true}
}

// Available returns what the sandbox lacks on this machine, or nil.
func Available() error {
	process, err := launch(&exec.Cmd{Dir: "/"}, Policy{}, true)
	if err != nil {
		return withoutNamespaces(err)
	}
	_, err = process.Wait()
	return errors.Join(err, scopesMissing(), filterMissing())
}

// Start starts child as confined as the kernel allows, and warns of all that is missing. The process has the child's streams, which must be files.
func Start(child *exec.Cmd, p Policy, warn func(error)) (*os.Process, error) {
	if err := errors.Join(scopesMissing(), filterMissing()); err != nil {
		warn(err)
	}
	process, err := launch(child, p, true)
	if f, ok := errors.AsType[*failure](err); ok && f.Refused {
		if p.Broker != "" {
			return nil, cannotLock(err)
		}
		warn(withoutNamespaces(err))
		process, err = launch(child, p, false)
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

// launch returns once the stage has become the program.
func launch(child *exec.Cmd, p Policy, namespaces bool) (*os.Process, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	line := os.NewFile(uintptr(pair[0]), "sandbox")
	defer line.Close()
	stage := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{stageName, strconv.Itoa(pair[1])}, Env: child.Env, Dir: child.Dir,
		Stdin: child.Stdin, Stdout: child.Stdout, Stderr: child.Stderr, SysProcAttr: &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL},
	}
	if namespaces {
		// The stage maps its own ids: a process that is shielded, as this one is, may not do so for its child.
		stage.SysProcAttr.Cloneflags = unix.CLONE_NEWUSER | unix.CLONE_NEWNS
		stage.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SETPCAP, unix.CAP_NET_ADMIN, unix.CAP_NET_BIND_SERVICE}
		if p.Broker != "" {
			stage.SysProcAttr.Cloneflags |= unix.CLONE_NEWNET
		}
	}
	// ExtraFiles would take descriptor 3, which the user may be passing to the program.
	if _, err = unix.FcntlInt(uintptr(pair[1]), unix.F_SETFD, 0); err == nil {
		err = stage.Start()
	}
	_ = unix.Close(pair[1]) // the stage has its own
	if err != nil && namespaces {
		return nil, refused("clone", errors.Unwrap(err))
	} else if err != nil {
		return nil, err
	}
	if err := direct(line, plan{p, namespaces, os.Geteuid(), os.Getegid(), child.Path, child.Args}); err != nil {
		_, _ = stage.Process.Kill(), stage.Wait() // err says why it ends
		return nil, err
	}
	return stage.Process, nil
}

// direct sends the plan, and reads until the stage hangs up. Its first byte says that it has finished, and may carry the broker's listener.
func direct(line *os.File, p plan) error {
	if err := json.NewEncoder(line).Encode(p); err != nil {
		return err
	}
	rights := make([]byte, unix.CmsgSpace(4))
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
	listener, err := receivedListener(rights[:size])
	if err == nil {
		go relay(listener, p.Broker)
	}
	return err
}

func receivedListener(rights []byte) (net.Listener, error) {
	messages, err := unix.ParseSocketControlMessage(rights)
	if err != nil || len(messages) != 1 {
		return nil, errors.New("no listener came from it")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fds[0]), "listener")
	defer file.Close()
	return net.FileListener(file)
}
