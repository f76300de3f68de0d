package sandbox

import (
	"errors"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// abi has one instruction set's numbers for the system calls that the filter looks at.
type abi struct {
	arch, ioctl, socket, pivotRoot uint32
	// addKey is the number of add_key. The next two numbers are request_key and keyctl.
	addKey uint32
	// opaque lists the calls that can make a socket from arguments which a filter cannot see.
	opaque []uint32
}

const ioURingSetup = 425

// abis has the instruction sets by GOARCH. The filter covers all of them, because a 64-bit kernel also runs 32-bit programs.
var abis = map[string]abi{
	"amd64":   {unix.AUDIT_ARCH_X86_64, 16, 41, 155, 248, []uint32{ioURingSetup}},
	"386":     {unix.AUDIT_ARCH_I386, 54, 359, 217, 286, []uint32{ioURingSetup, 102}},
	"arm64":   {unix.AUDIT_ARCH_AARCH64, 29, 198, 41, 217, []uint32{ioURingSetup}},
	"arm":     {unix.AUDIT_ARCH_ARM, 54, 281, 218, 309, []uint32{ioURingSetup}},
	"riscv64": {unix.AUDIT_ARCH_RISCV64, 29, 198, 41, 217, []uint32{ioURingSetup}},
}

// Offsets in the kernel's seccomp_data. The offset of an argument is that of its lower 32 bits.
const (
	numberAt, archAt, firstArgAt, secondArgAt = 0, 4, 16, 24
	x32Bit                                    = 1 << 30
)

type program = []unix.SockFilter

func filterMissing() error {
	if _, known := abis[runtime.GOARCH]; !known {
		return errors.New("there is no system-call filter for " + runtime.GOARCH + ": the program can use the kernel keyring, type into the terminal, and move guarded folders")
	}
	return nil
}

// filterCalls refuses the few system calls that reach past namespaces.
func filterCalls(lockNetwork bool) error {
	if _, known := abis[runtime.GOARCH]; !known {
		return nil
	}
	filter := load(archAt)
	for _, a := range abis {
		filter = append(filter, onValue(a.arch, a.rules(lockNetwork))...)
	}
	filter = append(filter, answer(unix.SECCOMP_RET_KILL_PROCESS)...)
	prog := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(prog))); errno != 0 { //nolint:gosec // the call takes a pointer
		return errno
	}
	return nil
}

func (a abi) rules(lockNetwork bool) program {
	allow, deny, absent := answer(unix.SECCOMP_RET_ALLOW), answer(unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM)), answer(unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS))
	rules := slices.Concat(
		load(numberAt),
		program{{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: x32Bit, Jf: 1}}, absent,
		onValue(a.addKey, absent), onValue(a.addKey+1, absent), onValue(a.addKey+2, absent),
		// With pivot_root, a nested namespace could get rid of the mounts that keep folders from being renamed.
		onValue(a.pivotRoot, deny),
		// These two ioctls type into the terminal, and the user's shell would run what they type.
		onValue(a.ioctl, slices.Concat(load(secondArgAt), onValue(unix.TIOCSTI, deny), onValue(unix.TIOCLINUX, deny), allow)))
	// A virtual machine's sockets to its host belong to no network namespace, so they are refused here.
	if lockNetwork {
		rules = append(rules, onValue(a.socket, slices.Concat(load(firstArgAt), onValue(unix.AF_VSOCK, deny), allow))...)
		for _, call := range a.opaque {
			rules = append(rules, onValue(call, absent)...)
		}
	}
	return append(rules, allow...)
}

func load(offset uint32) program {
	return program{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}}
}

func answer(action uint32) program { return program{{Code: unix.BPF_RET | unix.BPF_K, K: action}} }

// onValue runs the instructions in then if the value that was last loaded equals value. Those instructions must end by returning a
// verdict.
func onValue(value uint32, then program) program {
	return append(program{{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: value, Jf: uint8(len(then))}}, then...)
}
