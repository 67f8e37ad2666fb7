// Package progress draws a bar on a command's standard error, if that is a terminal.
package progress

import (
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// Unknown is the total of work whose length is not known. Its bar is a spinner.
const Unknown = -1

// Bar shows how many of some bytes are done.
type Bar struct {
	terminal io.Writer
	total    int64
	label    string
	bar      *progressbar.ProgressBar
}

// New returns a bar that is not drawn until Show is called, and never if total is zero.
func New(cmd *cobra.Command, total int64) *Bar {
	b := &Bar{total: total}
	if total != 0 && IsTerminal(cmd.ErrOrStderr()) {
		b.terminal = cmd.ErrOrStderr()
	}
	return b
}

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Show moves the bar, or starts another if the label is new.
func (b *Bar) Show(label string, done int64) {
	if b.terminal == nil {
		return
	}
	if label != b.label {
		b.Clear()
		b.label = label
		b.bar = progressbar.NewOptions64(b.total, progressbar.OptionSetWriter(b.terminal),
			progressbar.OptionSetDescription(strings.ToUpper(label[:1])+label[1:]),
			progressbar.OptionSetRenderBlankState(true),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true),
			progressbar.OptionThrottle(100*time.Millisecond))
	}
	// A full bar is no longer drawn, and the work goes on for a block or two.
	if b.total > 0 {
		done = min(done, b.total-1)
	}
	_ = b.bar.Set64(done)
}

// Clear takes the bar off the screen.
func (b *Bar) Clear() {
	if b.bar != nil {
		_ = b.bar.Clear()
		b.bar, b.label = nil, ""
	}
}
