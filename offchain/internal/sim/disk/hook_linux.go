//go:build amd64 || arm64

package disk

import (
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// hook is what the patched syscall.Syscall and Syscall6 call first. A stock Go has no such variable, and this
// declaration then makes one that nothing reads.
//
//go:linkname hook syscall.simHook
var hook func(trap, a0, a1, a2, a3, a4, a5 uintptr) (result uintptr, errno syscall.Errno, handled bool)

// installed is the system that the hook serves.
var installed *System

func install(s *System) { installed, hook = s, offer }

// request is the arguments of a call. Its pointers may point into the caller's stack, so neither it nor a slice made
// from it may reach the heap: pass it by value, and capture it in no closure that escapes.
type request struct {
	args     [6]uintptr
	pointers [2]unsafe.Pointer // the arguments that are pointers, in order
}

// offer handles a call if it is on a simulated path or descriptor.
//
// The runtime does not adjust a uintptr when it moves a stack. So nothing here may grow the stack until the call is
// known to be simulated and its pointers are typed as such. A call that is passed on finds the stack where it was.
//
//go:nosplit
//go:norace
//go:nocheckptr
func offer(trap, a0, a1, a2, a3, a4, a5 uintptr) (uintptr, syscall.Errno, bool) {
	r := request{args: [6]uintptr{a0, a1, a2, a3, a4, a5}}
	kinds := "f"
	if trap < uintptr(len(calls)) && calls[trap].kinds != "" {
		kinds = calls[trap].kinds
	}
	if trap == unix.SYS_FCNTL && a1 == unix.F_SETLK {
		kinds = "f-b"
	}
	simulated, pointers := false, 0
	for i := range len(kinds) {
		kind := kinds[i]
		if kind == 'f' && r.args[i] >= firstDescriptor && r.args[i] < installed.nextDescriptor {
			simulated = true
		}
		if kind == 'p' || kind == 't' || kind == 'b' {
			r.pointers[pointers] = *(*unsafe.Pointer)(unsafe.Pointer(&r.args[i]))
			simulated = simulated || kind == 'p' && underMountPoint(r.pointers[pointers])
			pointers++
		}
	}
	if !simulated {
		return 0, 0, false
	}
	result, errno := installed.serve(trap, &r)
	return result, errno, true
}

// underMountPoint reports whether a C string is /sim or starts with /sim/.
//
//go:nosplit
//go:norace
//go:nocheckptr
func underMountPoint(path unsafe.Pointer) bool {
	if path == nil {
		return false
	}
	for i := range len(mountPoint) {
		if *(*byte)(unsafe.Add(path, i)) != mountPoint[i] {
			return false
		}
	}
	next := *(*byte)(unsafe.Add(path, len(mountPoint)))
	return next == 0 || next == '/'
}

// serve is kept out of offer, whose frame must stay small.
//
//go:noinline
func (s *System) serve(trap uintptr, r *request) (uintptr, syscall.Errno) {
	if trap >= uintptr(len(calls)) || calls[trap].name == "" {
		unsupported(fmt.Sprintf("system call %d", trap))
	}
	c := &calls[trap]
	if c.handler == nil {
		unsupported(c.name)
	}
	result, errno := c.handler(s, *r)
	if errno == errUnsupported {
		unsupported(c.name + " with these arguments")
	}
	if errno != 0 {
		return ^uintptr(0), errno
	}
	return uintptr(result), 0
}

// errUnsupported is a handler's answer to what it cannot simulate.
const errUnsupported = ^syscall.Errno(0)

// unsupported prints as well as panics, since a server may recover from the panic.
func unsupported(what string) {
	message := "disk: " + what + " is not supported on a simulated disk"
	fmt.Fprintln(os.Stderr, message)
	panic(message)
}

// text returns a copy of the C string at the given pointer.
func (r request) text(pointer int) string {
	start, length := r.pointers[pointer], 0
	for start != nil && *(*byte)(unsafe.Add(start, length)) != 0 {
		length++
	}
	return string(unsafe.Slice((*byte)(start), length))
}

// buffer returns the bytes at the given pointer, whose length is the given argument.
func (r request) buffer(pointer, length int) []byte {
	return unsafe.Slice((*byte)(r.pointers[pointer]), r.args[length])
}
