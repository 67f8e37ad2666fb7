// Package offline has the commands that need neither a chain nor a home.
package offline

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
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
	size := int64(progress.Unknown)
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
	bar, closeFile := progress.New(cmd, size), done
	return &watchedReader{Reader: r, bar: bar}, func() { closeFile(); bar.Clear() }, nil
}

// watchedReader moves a bar as it is read.
type watchedReader struct {
	io.Reader
	bar  *progress.Bar
	read int64
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	w.read += int64(n)
	w.bar.Show("reading", w.read)
	return n, err
}
