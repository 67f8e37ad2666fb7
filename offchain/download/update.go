package download

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	originFormat = 1
	// comparedVersions is how many of a name's latest versions an update looks at, besides the directory's origin.
	comparedVersions = 2
)

// Update is what bringing a directory up to date has done.
type Update struct {
	folder.Changes
	// Fetched counts the files' bytes.
	Fetched int64
}

func (d *download) update(ctx context.Context, s stored, manifest *folder.Manifest) error {
	counter := d.count(io.Discard, unknown)
	home, ranges := s.deals()
	changes, err := manifest.Update(ctx, d.Path, home, ranges.Tee(counter), folder.UpdateOptions{
		Partial: d.PartialDir, Delete: d.Delete, Progress: d.Observer.Hashed,
		Earlier: func() []*folder.Manifest { return d.earlierVersions(ctx) },
	})
	if err == nil {
		d.result.Update = &Update{changes, counter.written}
	}
	return err
}

// origin is the stored folder from which a directory was last got.
type origin struct {
	Format int       `json:"format"`
	CID    piece.CID `json:"cid"`
	Holder piece.CID `json:"holder"`
	Path   []byte    `json:"path"`
}

// originFile is empty if the directory's origin cannot be kept.
func (d *download) originFile() string {
	target, err := filepath.Abs(d.Path)
	if err == nil {
		target, err = filepath.EvalSymlinks(target)
	}
	if err != nil || d.OriginDir == "" {
		return ""
	}
	return filepath.Join(d.OriginDir, fmt.Sprintf("%x.json", sha256.Sum256([]byte(target))))
}

// rememberOrigin may fail unnoticed: an update then only removes less.
func (d *download) rememberOrigin(s stored) {
	holder, _ := s.Holder()
	text, _ := json.Marshal(origin{originFormat, d.result.Found, holder, []byte(d.Ref.Path)})
	path := d.originFile()
	if path != "" && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		_ = atomicfile.Write(path, text, 0o600)
	}
}

// earlierVersions returns those of the directory's origin and of the name's latest versions that can be read.
func (d *download) earlierVersions(ctx context.Context) (manifests []*folder.Manifest) {
	var (
		refs []client.Ref
		last origin
	)
	text, _ := os.ReadFile(d.originFile()) // Without one there is no origin.
	if json.Unmarshal(text, &last) == nil && last.Format == originFormat {
		ref := client.Ref{CID: last.CID.Name(), Path: string(last.Path)}
		if last.Holder != last.CID {
			ref.Holder = new(last.Holder.Name())
		}
		refs = append(refs, ref)
	}
	if d.Ref.Label != "" {
		versions, _ := d.client.Versions(ctx, d.Ref.Owner, d.Ref.Label)
		for _, version := range versions[:min(len(versions), 1+comparedVersions)] {
			version.Path = d.Ref.Path
			refs = append(refs, version.Ref)
		}
	}
	seen := map[[2]string]bool{{d.result.Found.Name().String(), d.Ref.Path}: true}
	for _, ref := range refs {
		key := [2]string{ref.CID.String(), ref.Path}
		if seen[key] {
			continue
		}
		seen[key] = true
		if manifest, err := d.storedFolder(ctx, ref); err == nil {
			manifests = append(manifests, manifest)
		}
	}
	return manifests
}

// storedFolder returns the folder that a Ref leads to, provided that all its deals can still be read.
func (d *download) storedFolder(ctx context.Context, ref client.Ref) (*folder.Manifest, error) {
	manifest, entry, err := ReadFolder(ctx, d.client, ref, d.Identities)
	if err != nil {
		return nil, err
	}
	for _, deal := range manifest.Deals() {
		if _, err := d.client.Open(ctx, deal.Name()); err != nil {
			return nil, err
		}
	}
	return manifest.Sub(entry.Path), nil
}
