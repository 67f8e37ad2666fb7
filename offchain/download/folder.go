package download

import (
	"context"
	"fmt"
	"io"

	"filippo.io/age"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
)

// unknown is the total of a download whose length is not known.
const unknown = -1

// ReadFolder returns the manifest of a resolved Ref, and its entry at the Ref's path. Identities are as for Get.
func ReadFolder(
	ctx context.Context, c *client.Client, ref client.Ref, identities []age.Identity,
) (manifest *folder.Manifest, entry folder.Entry, err error) {
	err = c.FindRef(ctx, ref, func(found *client.Copy) error {
		s, err := open(ctx, c, found, identities)
		if err != nil {
			return err
		}
		manifest, err = s.Manifest(ctx)
		if err == nil && manifest == nil {
			return s.notAFolder(ctx)
		}
		return err
	})
	if err == nil {
		entry, err = manifest.Resolve(ref.Path)
	}
	return manifest, entry, err
}

// fromFolder gets what a folder has at the path that was asked for.
func (d *download) fromFolder(ctx context.Context, s stored, manifest *folder.Manifest) error {
	entry, err := manifest.Resolve(d.Ref.Path)
	if err != nil {
		return err
	}
	if entry.Kind == folder.Dir {
		return d.restore(ctx, s, manifest.Sub(entry.Path))
	}
	if d.Update {
		return fmt.Errorf("%q %w", entry.Path, ErrIsFile)
	}
	content, err := s.openEntry(ctx, manifest, entry)
	if err != nil {
		return err
	}
	d.result.CID = entry.CID
	if manifest.KeepsAttributes() {
		d.attributes = &entry.Attributes
	}
	return d.write(ctx, content)
}

func (d *download) restore(ctx context.Context, s stored, manifest *folder.Manifest) (err error) {
	r, size := &d.result, int64(manifest.Size())
	switch {
	case d.Range != nil || d.Stream != nil:
		return fmt.Errorf("%s %w", r.CID, ErrIsFolder)
	case d.Update:
		err = d.update(ctx, s, manifest)
	default:
		d.Observer.Restoring(manifest)
		err = s.restore(ctx, manifest, d.Path, d.PartialDir, d.count(io.Discard, size))
	}
	if err != nil {
		return err
	}
	r.Size, r.Length, r.Folder = size, size, manifest
	d.rememberOrigin(s)
	return nil
}

// writeTar sends a private folder that lies in several archives to the stream as one.
func (d *download) writeTar(ctx context.Context, s stored, manifest *folder.Manifest) error {
	d.out = streamTo(d.Stream)
	d.counter = d.count(d.out, unknown)
	home, ranges := s.deals()
	d.cutShort = manifest.WriteTar(ctx, d.counter, home, ranges)
	return d.cutShort
}
