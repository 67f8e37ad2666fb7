package files

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// download is one get. Where a copy of the file fails, the next carries on.
type download struct {
	cmd *cobra.Command
	session
	ref client.Ref
	// identities is empty unless the file is to be decrypted.
	identities []age.Identity
	// found is the CID of the copy in use.
	found piece.CID
	// raw is set if a manifest is to be taken as a file.
	raw    bool
	result getResult
	faults []client.Fault

	// attributes are set for a file of a private folder.
	attributes *folder.Attributes

	// out is nil until the first byte is due.
	out        destination
	counter    countingWriter
	checkpoint staging.Checkpoint
	// cutShort is the failure of an output that no other copy can carry on.
	cutShort error
}

// find asks providers where the file is, unless a flag says so.
func (d *download) find() error {
	ctx, name := d.cmd.Context(), d.ref.CID
	if d.cmd.Flags().Changed(flagIn) {
		holder, err := piece.ParseName(connect.FlagText(d.cmd, flagIn))
		if err != nil {
			return fmt.Errorf("--%s: %w", flagIn, err)
		}
		return d.FindIn(ctx, name, holder, d.from)
	}
	if !d.cmd.Flags().Changed(flagReceipt) {
		return d.search()
	}
	receipt, err := connect.Receipt(d.cmd, connect.FlagText(d.cmd, flagReceipt))
	if err != nil {
		return err
	}
	if !name.Matches(receipt.CID) {
		return fmt.Errorf("the receipt is for %s", receipt.CID)
	}
	return d.FindByReceipt(ctx, receipt, d.from)
}

// search turns to the user's own folders for a file that providers do not list.
func (d *download) search() error {
	err := d.FindRef(d.cmd.Context(), d.ref, d.from)
	if _, sized := d.ref.CID.Size(); !sized || !errors.Is(err, client.ErrUnlisted) {
		return err
	}
	owner, noKey := connect.Address(d.cmd)
	if noKey != nil {
		return err
	}
	return d.FindInFolders(d.cmd.Context(), owner, d.ref.CID, d.from)
}

// suspend keeps a file's bytes for the next run, unless it is the disk or the file itself that has failed.
func (d *download) suspend(cause error) error {
	if file, ok := d.out.(*staging.File); ok && !d.counter.failed && !errors.Is(cause, private.ErrTampered) {
		return file.Suspend(d.checkpoint, cause)
	}
	return cause
}

func (d *download) from(found *client.Copy) error {
	if d.cutShort != nil {
		return d.cutShort
	}
	ctx := d.cmd.Context()
	d.found, d.result.CID = found.CID(), found.CID()
	defer func() { d.faults = found.Faults() }()
	o, err := openCopy(ctx, found, d.identities)
	if err != nil {
		return err
	}
	if !d.ref.Inside && (d.out != nil || d.raw) {
		return d.write(o.content())
	}
	manifest, err := o.manifest(ctx)
	// A private folder that goes to standard output is a tar archive.
	asTar := o.plain != nil && !d.ref.Inside && isStdout(d.cmd, d.result.Path)
	switch {
	case err != nil:
		return err
	case manifest == nil && (d.ref.Inside || isSet(d.cmd, flagUpdate)):
		return o.notAFolder(ctx)
	case manifest == nil, asTar && len(manifest.Deals()) == 0:
		return d.write(o.content())
	case asTar:
		return d.writeTar(o, manifest)
	default:
		return d.fromFolder(o, manifest)
	}
}

// write gets a file, or the range of it that was asked for.
func (d *download) write(found private.Source) error {
	ctx, r := d.cmd.Context(), &d.result
	if r.Offset > found.Size() {
		return fmt.Errorf("--%s %d is beyond the end of the file, which has %s", flagOffset, r.Offset, count(found.Size(), "byte"))
	}
	r.Size, r.Length = found.Size(), min(r.Length, found.Size()-r.Offset)
	if err := d.open(found); err != nil {
		return err
	}
	defer d.counter.bar.Clear()
	reader := found.NewReader(ctx, r.Offset+d.counter.written, r.Length-d.counter.written, client.DefaultReadAhead)
	defer reader.Close()
	if _, err := io.Copy(&d.counter, reader); err != nil {
		return err
	}
	if file, ok := d.out.(*staging.File); ok && d.attributes != nil {
		file.SetAttributes(d.attributes.Mode, d.attributes.Modified)
	}
	err := d.out.Commit()
	d.counter.failed = err != nil
	return err
}

func (d *download) open(found private.Source) (err error) {
	if d.out != nil {
		return nil
	}
	r := &d.result
	d.checkpoint = staging.Checkpoint{Dir: partialDir(d.cmd), Key: fmt.Sprintf("%s-%d", r.CID, r.Offset)}
	if d.out, err = openOutput(d.cmd, r.Path, d.checkpoint); err != nil {
		return err
	}
	d.counter = countingWriter{Writer: d.out, bar: progress.New(d.cmd, d.result.Length)}
	if isStdout(d.cmd, d.result.Path) && progress.IsTerminal(d.cmd.OutOrStdout()) {
		d.counter.bar = new(progress.Bar)
	}
	file, ok := d.out.(*staging.File)
	if !ok || file.Size() == 0 {
		return nil
	}
	if d.counter.written, err = found.Matching(d.cmd.Context(), file, r.Offset, min(file.Size(), r.Length)); err != nil && d.cmd.Context().Err() != nil {
		return err
	}
	if d.counter.written > 0 {
		tell(d.cmd, "Resuming after %s.", human.FormatSize(uint64(d.counter.written)))
	}
	return file.Truncate(d.counter.written)
}

func (d *download) abort() {
	if d.out != nil {
		d.out.Abort()
	}
}

func adviseRaw(err error) error {
	if errors.Is(err, folder.ErrInvalidManifest) || errors.Is(err, folder.ErrWrongContent) {
		return fmt.Errorf("%w (--%s fetches the manifest itself)", err, flagRaw)
	}
	return err
}

type countingWriter struct {
	io.Writer
	bar     *progress.Bar
	written int64
	failed  bool
	begun   sync.Once
}

func (w *countingWriter) Write(p []byte) (int, error) {
	// Until the first bytes come, the heap grows by buffers that stay, and collecting would only delay them.
	w.begun.Do(connect.CollectOften)
	n, err := w.Writer.Write(p)
	w.written, w.failed = w.written+int64(n), err != nil
	w.bar.Show("fetching", w.written)
	return n, err
}
