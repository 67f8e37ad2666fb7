package folder

import (
	"context"
	"fmt"
	"path"
	"slices"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// difference is how a directory differs from a manifest.
type difference struct {
	// local is the directory, in a form that can be searched. Only files that may be of use have been hashed.
	local *Manifest
	// lacking has the manifest's entries that the directory lacks, and the folders that lead to them.
	lacking *Manifest
	// twins has a local path for each content that is known.
	twins map[piece.CID]string
	// doomed has the local entries that are to be removed, and left the paths of others that the manifest lacks.
	doomed []Entry
	left   []string
}

// differenceFrom reads a directory, and changes nothing.
func (m *Manifest) differenceFrom(ctx context.Context, dir string, options UpdateOptions) (*difference, error) {
	isArea := func(at string, isDir bool) bool { return isDir && staging.IsArea(at) }
	tree, err := list(ctx, dir, ScanOptions{Exclude: isArea, SkipErrors: true})
	if err != nil {
		return nil, err
	}
	for _, failure := range tree.Failed {
		if _, wanted := m.Lookup(failure.Path); wanted {
			return nil, fmt.Errorf("cannot read %q: %w", tree.onDisk(failure.Path), failure.Cause)
		}
	}
	d := &difference{local: &Manifest{entries: tree.entries}, twins: map[piece.CID]string{}}
	var earlier []*Manifest
	isExtra := func(e Entry) bool { _, wanted := m.Lookup(e.Path); return !wanted }
	if options.Earlier != nil && !options.Delete && slices.ContainsFunc(tree.entries, isExtra) {
		earlier = options.Earlier()
	}
	if err := d.hash(ctx, tree, append([]*Manifest{m}, earlier...), options.Progress); err != nil {
		return nil, err
	}
	d.findLacking(m)
	mayGo := func(e Entry) bool {
		return options.Delete || slices.ContainsFunc(earlier, func(before *Manifest) bool { return before.has(e) })
	}
	return d, d.findExtra(m, tree, mayGo)
}

// hash gives their CIDs to the local files that have the size of one in some manifests. One that cannot be read
// is like no other.
func (d *difference) hash(ctx context.Context, tree *Tree, manifests []*Manifest, progress func(int)) error {
	sizes := map[uint64]bool{}
	for _, m := range manifests {
		for i := range m.entries {
			sizes[m.entries[i].CID.Size] = true
		}
	}
	var (
		files   []*Entry
		sources []Source
	)
	for i := range tree.entries {
		if e := &tree.entries[i]; e.Kind.IsFile() && sizes[e.CID.Size] {
			files, sources = append(files, e), append(sources, Source{Path: tree.onDisk(e.Path), noLink: true})
		}
	}
	failed, err := hashSources(ctx, sources, ScanOptions{SkipErrors: true, Progress: progress})
	if err != nil {
		return err
	}
	for i, e := range files {
		if failed[sources[i].Path] == nil {
			e.CID = sources[i].Digest.CID
			d.twins[e.CID] = e.Path
		}
	}
	return nil
}

// has reports whether the manifest has an entry with that path and content, whatever its mode and time.
func (m *Manifest) has(e Entry) bool {
	own, found := m.Lookup(e.Path)
	alike := own.Kind == e.Kind || own.Kind.IsFile() && e.Kind.IsFile()
	return found && alike && own.CID == e.CID && own.Target == e.Target
}

func (d *difference) findLacking(m *Manifest) {
	d.lacking = &Manifest{deals: m.deals, private: m.private}
	leading := map[string]bool{}
	for _, e := range slices.Backward(m.entries) {
		if leading[e.Path] || !d.local.has(e) {
			d.lacking.entries, d.lacking.size = append(d.lacking.entries, e), d.lacking.size+e.CID.Size
			leading[path.Dir(e.Path)] = true
		}
	}
	slices.Reverse(d.lacking.entries)
}

// findExtra decides on what the manifest lacks, a folder's entries before the folder. It fails if something that
// must stay is in a folder whose place a file is to take.
func (d *difference) findExtra(m *Manifest, tree *Tree, mayGo func(Entry) bool) error {
	occupied := map[string]bool{}
	leave := func(at string) { d.left, occupied[path.Dir(at)] = append(d.left, at), true }
	for _, at := range tree.Skipped {
		if _, wanted := m.Lookup(at); !wanted {
			leave(at)
		}
	}
	for _, failure := range tree.Failed {
		leave(failure.Path)
	}
	for _, e := range slices.Backward(tree.entries) {
		own, wanted := m.Lookup(e.Path)
		switch {
		case wanted && own.Kind != Dir && occupied[e.Path]:
			return fmt.Errorf("%q is %w", tree.onDisk(e.Path), ErrInTheWay)
		case wanted:
		case occupied[e.Path] || !mayGo(e):
			leave(e.Path)
		default:
			d.doomed = append(d.doomed, e)
		}
	}
	// A folder that is left stands for all that it holds.
	d.left = slices.DeleteFunc(d.left, func(at string) bool {
		_, shared := m.Lookup(path.Dir(at))
		return !shared && path.Dir(at) != "."
	})
	slices.Sort(d.left)
	return nil
}
