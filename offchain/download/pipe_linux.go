package download

import (
	"errors"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pipeSize lets a pipe's two ends wake each other less often.
	pipeSize = 1 << 20
	hugePage = 2 << 20
)

// quickenPipe returns a faster way to write to w, if that is a pipe.
func quickenPipe(w io.Writer) io.Writer {
	file, isFile := w.(*os.File)
	if !isFile {
		return w
	}
	// This fails for anything but a pipe.
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETPIPE_SZ, pipeSize); err != nil {
		return w
	}
	return &pipeWriter{file: file}
}

// pipeWriter hands large writes to a pipe in huge pages. An ordinary write has the kernel allocate, account
// for and free every 4 KiB, which takes longer than the copy.
type pipeWriter struct {
	file *os.File
	// plain is set once that has failed. The ordinary write then reports any real error.
	plain bool
}

func (w *pipeWriter) Write(p []byte) (sent int, _ error) {
	for !w.plain && len(p)-sent >= hugePage/2 {
		part := p[sent:min(sent+hugePage, len(p))]
		n := w.give(part)
		sent, w.plain = sent+n, n < len(part)
	}
	if sent == len(p) {
		return sent, nil
	}
	n, err := w.file.Write(p[sent:])
	return sent + n, err
}

// give returns how many of the bytes it has passed on. Their page is never written again, as a reader
// that splices them elsewhere may refer to it long after they have left the pipe.
func (w *pipeWriter) give(part []byte) (sent int) {
	region, err := unix.Mmap(-1, 0, 2*hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return 0
	}
	defer func() { _ = unix.Munmap(region) }() // It fails only for what was not mapped.
	page := region[-uintptr(unsafe.Pointer(&region[0]))%hugePage:][:hugePage]
	if !becomesHuge(page) {
		return 0
	}
	for copy(page, part); sent < len(part); {
		rest := []unix.Iovec{{Base: &page[sent]}}
		rest[0].SetLen(len(part) - sent)
		if n, err := unix.Vmsplice(int(w.file.Fd()), rest, 0); err == nil {
			sent += n
		} else if !errors.Is(err, unix.EINTR) {
			break
		}
	}
	return sent
}

// becomesHuge reports whether touching the start of fresh memory brings in its end too. With small
// pages, the faults would cost more than the ordinary write.
func becomesHuge(page []byte) bool {
	if unix.Madvise(page, unix.MADV_HUGEPAGE) != nil {
		return false
	}
	page[0] = 1
	var resident byte
	last := &page[len(page)-os.Getpagesize()]
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(last)), 1, uintptr(unsafe.Pointer(&resident)))
	return errno == 0 && resident&1 == 1
}
