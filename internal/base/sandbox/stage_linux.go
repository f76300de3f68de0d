package sandbox

import (
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// The stage is the process that builds the sandbox and then becomes the program. It takes over in init, and not in main, to skip the
// set-up of the other packages. Go also runs init on a single thread, which matters because most of the limits apply to one thread,
// and exec keeps only that thread.
func init() {
	if len(os.Args) != 2 || os.Args[0] != stageName {
		return
	}
	fd, err := strconv.Atoi(os.Args[1])
	if err != nil {
		os.Exit(1)
	}
	unix.CloseOnExec(fd)
	line := os.NewFile(uintptr(fd), "sandbox")
	if err := enter(line); err != nil {
		f, ok := errors.AsType[*failure](err)
		if !ok {
			f = &failure{Cause: err.Error()}
		}
		_ = json.NewEncoder(line).Encode(f) // if the parent cannot be told, there is nobody else to tell
		os.Exit(1)
	}
	os.Exit(0)
}

// enter builds the sandbox and becomes the program, if the plan has one.
func enter(line *os.File) error {
	var p plan
	if err := gob.NewDecoder(line).Decode(&p); err != nil {
		return err
	}
	rights, err := p.build()
	// The first byte is sent after a failure too, because the parent reads it before it reads the failure.
	sendErr := unix.Sendmsg(int(line.Fd()), []byte{0}, rights, nil, 0)
	if err := errors.Join(err, sendErr); err != nil || p.Path == "" {
		return err
	}
	err = unix.Exec(p.Path, p.Args, p.Env)
	errno, _ := errors.AsType[unix.Errno](err)
	return &failure{Cause: err.Error(), Exec: errno}
}

// build confines this thread. If the network is locked, it returns its listeners as a control message.
func (p plan) build() (rights []byte, err error) {
	if p.Namespaces {
		if err := p.mapIDs(); err != nil {
			return nil, refused("map the user id", err)
		}
		p.Hidden = slices.Concat(p.Hidden, p.Sockets, disks())
		// Root needs no capability to make the kernel start a program through these files.
		if p.UID == 0 {
			p.ReadOnly = append(p.ReadOnly, "/proc/sys", "/proc/sysrq-trigger", "/sys")
		}
	}
	g, err := resolve(p.Policy)
	if err != nil {
		return nil, err
	}
	if err := closeInherited(p.Hidden, g); err != nil {
		return nil, err
	}
	if p.Namespaces {
		if err := g.mount(p.Copied); err != nil {
			return nil, err
		}
	}
	if p.Broker != "" {
		if rights, err = listenInside(p.reachable()); err != nil {
			return nil, err
		}
	}
	if err := dropPrivileges(); err != nil {
		return nil, fmt.Errorf("drop privileges: %w", err)
	}
	if err := landlockThread(g, !p.Namespaces); err != nil {
		return nil, fmt.Errorf("apply Landlock: %w", err)
	}
	if err := filterCalls(p.Broker != ""); err != nil {
		return nil, fmt.Errorf("apply seccomp: %w", err)
	}
	return rights, unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0)
}

func (p plan) mapIDs() error {
	for _, step := range [][2]string{{"setgroups", "deny"}, {"gid_map", fmt.Sprintf("%d %[1]d 1", p.GID)}, {"uid_map", fmt.Sprintf("%d %[1]d 1", p.UID)}} {
		if err := os.WriteFile("/proc/self/"+step[0], []byte(step[1]), 0); err != nil {
			return err
		}
	}
	return nil
}

// closeInherited closes each inherited descriptor through which the program could get around the sandbox. Pipes, terminals and
// ordinary files stay open.
func closeInherited(hidden []string, g guarded) error {
	const dir = "/proc/self/fd/"
	// A key may come through a pipe, whose only path is /dev/fd/N, so hidden files are compared by identity.
	var secrets []fs.FileInfo
	for _, path := range hidden {
		if info, err := os.Stat(path); err == nil {
			secrets = append(secrets, info)
		}
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name()) // the kernel wrote it
		info, err := os.Stat(dir + entry.Name())
		if err != nil {
			unix.CloseOnExec(fd)
			continue
		}
		if fd <= 2 {
			if info.IsDir() {
				return fmt.Errorf("standard stream %d is a folder", fd)
			}
			continue
		}
		target, err := os.Readlink(dir + entry.Name())
		_, listed := covering(slices.Concat(g.hidden, g.readOnly), target)
		secret := slices.ContainsFunc(secrets, func(s fs.FileInfo) bool { return os.SameFile(s, info) })
		if err != nil || listed || secret || info.Mode()&(fs.ModeDir|fs.ModeSocket) != 0 {
			unix.CloseOnExec(fd)
		}
	}
	return err
}

// dropPrivileges gives up every capability, and every way to gain one at exec, even for root.
func dropPrivileges() error {
	// The loop ends after the kernel's last capability, or at once if this process may not drop any. In both cases no_new_privs still
	// applies.
	for capability := uintptr(0); unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0) == nil; {
		capability++
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	var none [2]unix.CapUserData
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
}
