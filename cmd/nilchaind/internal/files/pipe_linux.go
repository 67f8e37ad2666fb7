package files

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// widenPipe lets a pipe hold 1 MiB, so that its two ends wake each other less often.
func widenPipe(w io.Writer) {
	if file, isFile := w.(*os.File); isFile {
		_, _ = unix.FcntlInt(file.Fd(), unix.F_SETPIPE_SZ, 1<<20) // It fails for anything but a pipe.
	}
}
