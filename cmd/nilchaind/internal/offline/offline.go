// Package offline has the commands that need neither a chain nor a home.
package offline

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// stdio is the file name that stands for standard input or output.
const stdio = "-"

// Commands returns cid and mdu.
func Commands() []*cobra.Command {
	return []*cobra.Command{cidCommand(), mduCommand()}
}

// oneArg requires one argument, and says what it is.
func oneArg(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("%s takes one %s, got %d arguments", cmd.CommandPath(), what, len(args))
		}
		return nil
	}
}

// openInput opens a file or standard input, with a progress bar if standard
// error is a terminal. The caller calls done when it has read enough.
func openInput(cmd *cobra.Command, path string) (r io.Reader, done func(), err error) {
	r, done = cmd.InOrStdin(), func() {}
	size := int64(-1)
	if path != stdio {
		file, err := os.Open(path)
		if err != nil {
			return nil, nil, err
		}
		r, done = file, func() { _ = file.Close() }
		if info, err := file.Stat(); err == nil && info.IsDir() {
			done()
			return nil, nil, fmt.Errorf("%s is a folder, not a file", path)
		} else if err == nil && info.Size() > 0 {
			size = info.Size()
		}
	}
	stderr, ok := cmd.ErrOrStderr().(*os.File)
	if !ok || !term.IsTerminal(int(stderr.Fd())) {
		return r, done, nil
	}
	bar := progressbar.NewOptions64(size, progressbar.OptionSetWriter(stderr), progressbar.OptionShowBytes(true),
		progressbar.OptionUseIECUnits(true), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	closeFile := done
	return io.TeeReader(r, progress{bar}), func() { closeFile(); _ = bar.Finish() }, nil
}

// progress counts bytes, and never fails the work that it watches.
type progress struct{ bar *progressbar.ProgressBar }

func (p progress) Write(data []byte) (int, error) {
	_ = p.bar.Add(len(data))
	return len(data), nil
}
