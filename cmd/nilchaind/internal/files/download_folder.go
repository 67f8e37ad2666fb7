package files

import (
	"errors"
	"fmt"
	"io"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
)

// fromFolder gets what a folder has at the path that was asked for.
func (d *download) fromFolder(o opened, manifest *folder.Manifest) error {
	entry, err := manifest.Resolve(d.ref.Path)
	if err != nil {
		return err
	}
	if entry.Kind == folder.Dir {
		return d.restore(o, manifest.Sub(entry.Path))
	}
	if isSet(d.cmd, flagUpdate) {
		return fmt.Errorf("--%s is for a folder, and %q is a file", flagUpdate, entry.Path)
	}
	var content private.Source
	if o.plain != nil {
		content, err = o.plain.OpenEntry(d.cmd.Context(), manifest, d.found, entry)
	} else {
		content, err = d.OpenEntry(d.cmd.Context(), manifest, o.found, entry)
	}
	if err != nil {
		return err
	}
	d.result.CID = entry.CID
	if manifest.KeepsAttributes() {
		d.attributes = &entry.Attributes
	}
	return d.write(content)
}

func (d *download) restore(o opened, manifest *folder.Manifest) (err error) {
	ctx, r := d.cmd.Context(), &d.result
	if d.raw {
		return fmt.Errorf("that is a folder, to which --%s, --%s and --%s do not apply", flagOffset, flagLength, flagRaw)
	}
	if isStdout(d.cmd, r.Path) {
		return fmt.Errorf("%s is a folder: give a path to restore it to, or --%s for its manifest", r.CID, flagRaw)
	}
	files := listFiles(manifest.Entries())
	if isSet(d.cmd, flagUpdate) {
		err = d.update(o, manifest)
	} else {
		tell(d.cmd, "Restoring a folder of %s, %s in all.", count(len(files), "file"), human.FormatSize(manifest.Size()))
		counter := &countingWriter{Writer: io.Discard, bar: progress.New(d.cmd, int64(manifest.Size()))}
		defer counter.bar.Clear()
		if o.plain != nil {
			err = o.plain.Restore(ctx, manifest, d.found, r.Path, partialDir(d.cmd), counter)
		} else {
			_, err = d.Restore(ctx, manifest, o.found, r.Path, counter)
		}
	}
	if errors.Is(err, folder.ErrOccupied) {
		return fmt.Errorf("%w (--%s brings a folder up to date)", err, flagUpdate)
	} else if err != nil {
		return err
	}
	r.Size, r.Length, r.Files = int64(manifest.Size()), int64(manifest.Size()), files
	d.rememberOrigin(o)
	return nil
}

// writeTar sends a private folder that lies in several archives to standard output as one.
func (d *download) writeTar(o opened, manifest *folder.Manifest) (err error) {
	if d.out, err = openOutput(d.cmd, d.result.Path, staging.Checkpoint{}); err != nil {
		return err
	}
	d.counter = countingWriter{Writer: d.out, bar: progress.New(d.cmd, progress.Unknown)}
	defer d.counter.bar.Clear()
	home, ranges := o.deals(nil)
	if d.cutShort = manifest.WriteTar(d.cmd.Context(), &d.counter, home, ranges); d.cutShort != nil {
		return d.cutShort
	}
	return d.out.Commit()
}
