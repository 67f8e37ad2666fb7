package files

import (
	"fmt"
	"io"
	"math"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagOffset = "offset"
	flagLength = "length"
)

type getResult struct {
	CID    piece.CID `json:"cid"`
	Size   int64     `json:"size"`
	Path   string    `json:"path"`
	Offset int64     `json:"offset"`
	Length int64     `json:"length"`
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get CID PATH|-",
		Short: "Fetch and verify a file",
		Long: `Fetch a file, or a range of it, and check every byte against the CID. No key is
needed. Dead, slow and lying providers are worked around and named.

PATH appears only when it is complete. A pipe or a device gets each byte as soon
as it is verified.`,
		Example: `  nilchaind get bafkzcib... photos.tar
  nilchaind get bafkzcib... - | tar x
  nilchaind get bafkzcib... - --offset 1GiB --length 4096`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return advise(runGet(cmd, args[0], args[1])) },
	}
	cmd.Flags().String(flagOffset, "", "the first byte to fetch, such as 4096 or 8MiB")
	cmd.Flags().String(flagLength, "", "the most bytes to fetch (default: to the end)")
	addTimeoutFlag(cmd)
	connect.AddQueryFlags(cmd)
	return cmd
}

func sizeFlag(cmd *cobra.Command, name string, unset int64) (int64, error) {
	if !cmd.Flags().Changed(name) {
		return unset, nil
	}
	size, err := human.ParseSize(cmd.Flag(name).Value.String())
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return int64(min(size, math.MaxInt64)), nil
}

func runGet(cmd *cobra.Command, cid, path string) error {
	name, err := piece.ParseName(cid)
	if err != nil {
		return err
	}
	offset, err := sizeFlag(cmd, flagOffset, 0)
	if err != nil {
		return err
	}
	length, err := sizeFlag(cmd, flagLength, math.MaxInt64)
	if err != nil {
		return err
	}
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	file, err := s.Open(cmd.Context(), name)
	if err != nil {
		return err
	}
	if offset > file.Size() {
		return fmt.Errorf("--%s %d is beyond the end of the file, which has %s", flagOffset, offset, count(file.Size(), "byte"))
	}
	result := getResult{CID: file.CID(), Size: file.Size(), Path: path, Offset: offset, Length: min(length, file.Size()-offset)}
	if err := download(cmd, file, result); err != nil {
		return err
	}
	for _, fault := range file.Faults() {
		tell(cmd, "Worked around deal %d, %s", fault.Deal, fault)
	}
	if connect.JSON(cmd) && !isStdout(cmd, path) {
		return printJSON(cmd, result)
	}
	return nil
}

func download(cmd *cobra.Command, file *client.File, job getResult) error {
	out, err := openOutput(cmd, job.Path)
	if err != nil {
		return err
	}
	defer out.abort()
	collectOften()
	reader := file.NewReader(cmd.Context(), job.Offset, job.Length, client.DefaultReadAhead)
	defer reader.Close()
	counter := &countingWriter{Writer: out, bar: newProgress(cmd, job.Length)}
	if isStdout(cmd, job.Path) && isTerminal(cmd.OutOrStdout()) {
		counter.bar = new(progress)
	}
	defer counter.bar.clear()
	if _, err := reader.WriteTo(counter); err != nil {
		return err
	}
	return out.commit()
}

type countingWriter struct {
	io.Writer
	bar     *progress
	written int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.written += int64(n)
	w.bar.show("fetching", w.written)
	return n, err
}
