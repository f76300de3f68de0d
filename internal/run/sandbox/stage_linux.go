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

// The stage takes over here, and not in main, to skip the set-up of the packages that come later. An init also keeps to one thread:
// most limits hold for one thread, and exec keeps only that one.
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
		_ = json.NewEncoder(line).Encode(f) // nobody else is there to tell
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
	if err = errors.Join(err, unix.Sendmsg(int(line.Fd()), []byte{0}, rights, nil, 0)); err != nil || p.Path == "" {
		return err
	}
	err = unix.Exec(p.Path, p.Args, p.Env)
	errno, _ := errors.AsType[unix.Errno](err)
	return &failure{Cause: err.Error(), Exec: errno}
}

// build confines this thread. If the network is locked, it returns the broker's listener as a control message.
func (p plan) build() (rights []byte, err error) {
	if p.Namespaces {
		if err := p.mapIDs(); err != nil {
			return nil, refused("map the user id", err)
		}
		p.Hidden = slices.Concat(p.Hidden, p.Sockets, disks())
		if p.UID == 0 { // root needs no capability to have the kernel start a program through these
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
		if err := g.mount(); err != nil {
			return nil, err
		}
	}
	if p.Broker != "" {
		if rights, err = listenAsBroker(p.Broker); err != nil {
			return nil, fmt.Errorf("listen on %s: %w", p.Broker, err)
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

// closeInherited keeps from the program each descriptor that leads round the sandbox. Pipes, terminals and ordinary files stay.
func closeInherited(hidden []string, g guarded) error {
	const dir = "/proc/self/fd/"
	var secrets []fs.FileInfo // a key may come through a pipe, which has no path but /dev/fd/N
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

// dropPrivileges leaves no capability, and no way to gain one at exec, even for root.
func dropPrivileges() error {
	// This ends at the kernel's last capability, or at once without the right to do it; no_new_privs holds either way.
	for capability := uintptr(0); unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0) == nil; {
		capability++
	}
	var none [2]unix.CapUserData
	return errors.Join(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
}
