package files

import (
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagOffset = "offset"
	flagLength = "length"
	flagRaw    = "raw"
)

type getResult struct {
	CID    piece.CID `json:"cid"`
	Size   int64     `json:"size"`
	Path   string    `json:"path"`
	Offset int64     `json:"offset"`
	Length int64     `json:"length"`
	// Files is set for a folder, whose Size is that of its files.
	Files []fileResult `json:"files,omitzero"`
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get CID PATH|-",
		Short: "Fetch and verify a file or a folder",
		Long: `Fetch a file, or a range of it, and check every byte against the CID. No key is
needed. Dead, slow and lying providers are worked around and named.

A folder's CID restores the folder to PATH, which must be missing or empty. A file
of a folder or of another aggregate can be fetched by its own CID.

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
	cmd.Flags().Bool(flagRaw, false, "write a folder's manifest, not the folder")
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
	d := &download{cmd: cmd, session: s, result: getResult{Path: path, Offset: offset, Length: length}}
	d.raw = isSet(cmd, flagRaw) || cmd.Flags().Changed(flagOffset) || cmd.Flags().Changed(flagLength)
	defer d.abort()
	if err := s.Find(cmd.Context(), name, d.from); err != nil {
		return adviseRaw(err)
	}
	for _, fault := range d.faults {
		tell(cmd, "Worked around deal %d, %s", fault.Deal, fault)
	}
	if connect.JSON(cmd) && !isStdout(cmd, path) {
		return connect.PrintJSON(cmd, d.result)
	}
	return nil
}

// download is one get. Where a copy of the file fails, the next carries on.
type download struct {
	cmd *cobra.Command
	session
	// raw is set if a manifest is to be taken as a file.
	raw    bool
	result getResult
	faults []client.Fault

	// out is nil until the first byte is due.
	out     output
	counter countingWriter
}

func (d *download) from(found *client.Copy) error {
	ctx, r := d.cmd.Context(), &d.result
	if r.Offset > found.Size() {
		return fmt.Errorf("--%s %d is beyond the end of the file, which has %s", flagOffset, r.Offset, count(found.Size(), "byte"))
	}
	r.CID, r.Size, r.Length = found.CID(), found.Size(), min(r.Length, found.Size()-r.Offset)
	connect.CollectOften()
	if d.out == nil && !d.raw {
		manifest, err := found.Manifest(ctx)
		if err != nil {
			return err
		} else if manifest != nil {
			return d.restore(manifest, found)
		}
	}
	if err := d.open(); err != nil {
		return err
	}
	defer d.counter.bar.clear()
	reader := found.NewReader(ctx, r.Offset+d.counter.written, r.Length-d.counter.written, client.DefaultReadAhead)
	defer reader.Close()
	if _, err := io.Copy(&d.counter, reader); err != nil {
		return err
	}
	d.faults = found.Faults()
	return d.out.commit()
}

func (d *download) open() (err error) {
	if d.out != nil {
		return nil
	}
	if d.out, err = openOutput(d.cmd, d.result.Path); err != nil {
		return err
	}
	d.counter = countingWriter{Writer: d.out, bar: newProgress(d.cmd, d.result.Length)}
	if isStdout(d.cmd, d.result.Path) && isTerminal(d.cmd.OutOrStdout()) {
		d.counter.bar = new(progress)
	}
	return nil
}

func (d *download) abort() {
	if d.out != nil {
		d.out.abort()
	}
}

func (d *download) restore(manifest *folder.Manifest, found *client.Copy) (err error) {
	r := &d.result
	if isStdout(d.cmd, r.Path) {
		return fmt.Errorf("%s is a folder: give a path to restore it to, or --%s for its manifest", r.CID, flagRaw)
	}
	files := listFiles(manifest)
	tell(d.cmd, "Restoring a folder of %s, %s in all.", count(len(files), "file"), human.FormatSize(manifest.Size()))
	counter := &countingWriter{Writer: io.Discard, bar: newProgress(d.cmd, int64(manifest.Size()))}
	defer counter.bar.clear()
	if d.faults, err = d.Restore(d.cmd.Context(), manifest, found, r.Path, counter); err == nil {
		r.Size, r.Length, r.Files = int64(manifest.Size()), int64(manifest.Size()), files
	}
	return err
}

func adviseRaw(err error) error {
	if errors.Is(err, folder.ErrInvalidManifest) || errors.Is(err, folder.ErrWrongContent) {
		return fmt.Errorf("%w (--%s fetches the manifest itself)", err, flagRaw)
	}
	return err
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
