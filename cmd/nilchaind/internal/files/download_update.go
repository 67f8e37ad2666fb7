package files

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagUpdate = "update"
	flagDelete = "delete"

	originFormat = 1
	// comparedVersions is how many of a name's latest versions an update looks at, besides the directory's origin.
	comparedVersions = 2
)

// updateResult is the JSON of what an update has done.
type updateResult struct {
	Written int `json:"written"`
	Removed int `json:"removed"`
	// Fetched counts the files' bytes.
	Fetched int64    `json:"fetched"`
	Left    []string `json:"left"`
}

func (d *download) update(o opened, manifest *folder.Manifest) error {
	read, finish := hashingBar(d.cmd)
	counter := &countingWriter{Writer: io.Discard, bar: progress.New(d.cmd, progress.Unknown)}
	home, ranges := o.deals(counter)
	changes, err := manifest.Update(d.cmd.Context(), d.result.Path, home, ranges, folder.UpdateOptions{
		Partial: partialDir(d.cmd), Delete: isSet(d.cmd, flagDelete), Earlier: d.earlierVersions, Progress: read,
	})
	finish()
	counter.bar.Clear()
	if errors.Is(err, folder.ErrInTheWay) && !isSet(d.cmd, flagDelete) {
		return fmt.Errorf("%w (move it away, or pass --%s)", err, flagDelete)
	} else if err != nil {
		return err
	}
	tell(d.cmd, "Wrote %s, for which %s was fetched, and removed %s.", count(changes.Written, "file"),
		human.FormatSize(uint64(counter.written)), count(changes.Removed, "path"))
	if len(changes.Left) > 0 {
		tell(d.cmd, "Left in place, though this version lacks them: %s. --%s removes such files.",
			quoteSome(changes.Left), flagDelete)
	}
	d.result.Update = &updateResult{changes.Written, changes.Removed, counter.written, append([]string{}, changes.Left...)}
	return nil
}

// origin is the stored folder from which a directory was last got.
type origin struct {
	Format int       `json:"format"`
	CID    piece.CID `json:"cid"`
	Holder piece.CID `json:"holder"`
	Path   []byte    `json:"path"`
}

func (d *download) originFile() (string, error) {
	target, err := filepath.Abs(d.result.Path)
	if err == nil {
		target, err = filepath.EvalSymlinks(target)
	}
	return filepath.Join(connect.Home(d.cmd), "origins", fmt.Sprintf("%x.json", sha256.Sum256([]byte(target)))), err
}

// rememberOrigin may fail unnoticed: an update then only removes less.
func (d *download) rememberOrigin(o opened) {
	holder, _ := o.found.Holder()
	text, _ := json.Marshal(origin{originFormat, d.found, holder, []byte(d.ref.Path)})
	path, err := d.originFile()
	if err == nil && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		_ = atomicfile.Write(path, text, 0o600)
	}
}

// earlierVersions returns those of the directory's origin and of the name's latest versions that can be read.
func (d *download) earlierVersions() (manifests []*folder.Manifest) {
	var (
		refs []client.Ref
		last origin
	)
	path, _ := d.originFile()
	text, _ := os.ReadFile(path) // Without one there is no origin.
	if json.Unmarshal(text, &last) == nil && last.Format == originFormat {
		ref := client.Ref{CID: last.CID.Name(), Path: string(last.Path)}
		if last.Holder != last.CID {
			ref.Holder = new(last.Holder.Name())
		}
		refs = append(refs, ref)
	}
	if d.ref.Label != "" {
		versions, _ := d.Versions(d.cmd.Context(), d.ref.Owner, d.ref.Label)
		for _, version := range versions[:min(len(versions), 1+comparedVersions)] {
			version.Path = d.ref.Path
			refs = append(refs, version.Ref)
		}
	}
	seen := map[[2]string]bool{{d.found.Name().String(), d.ref.Path}: true}
	for _, ref := range refs {
		key := [2]string{ref.CID.String(), ref.Path}
		if seen[key] {
			continue
		}
		seen[key] = true
		if manifest, err := d.storedFolder(ref); err == nil {
			manifests = append(manifests, manifest)
		}
	}
	return manifests
}

// storedFolder returns the folder that a Ref leads to, provided that all its deals can still be read.
func (d *download) storedFolder(ref client.Ref) (*folder.Manifest, error) {
	ctx := d.cmd.Context()
	manifest, entry, err := d.readFolder(ctx, ref, d.identities)
	if err != nil {
		return nil, err
	}
	for _, deal := range manifest.Deals() {
		if _, err := d.Open(ctx, deal.Name()); err != nil {
			return nil, err
		}
	}
	return manifest.Sub(entry.Path), nil
}
