package folder

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Plan is the deals that store a folder. The same tree, format and base always
// give the same plan.
type Plan struct {
	// CID names the folder. It is the manifest's, or for a private folder that of its last archive.
	CID piece.CID
	// Manifest is nil for a private folder.
	Manifest *Manifest
	// Deals ends with the one that holds the manifest. Store that last, and the
	// folder's CID is never found before its files.
	Deals []Deal
	// Kept has the deals of an earlier version on which the folder rests as well.
	// If nothing has changed, Deals is empty and Kept ends with the manifest's.
	Kept []piece.CID
}

// Deal is an aggregate, or a single file.
type Deal struct {
	CID piece.CID
	// Aggregate is nil if the deal is a single file.
	Aggregate *aggregate.Aggregate

	files []io.ReaderAt
}

// FileDeal returns the deal of a single file, such as an encrypted Archive.
func FileDeal(cid piece.CID, content io.ReaderAt) Deal {
	return Deal{CID: cid, files: []io.ReaderAt{content}}
}

// Reader returns the deal's bytes, read from the files as they are asked for.
// Its ReadAt is safe for concurrent use.
func (d Deal) Reader() *io.SectionReader {
	if d.Aggregate == nil {
		return io.NewSectionReader(d.files[0], 0, int64(d.CID.Size))
	}
	return d.Aggregate.Reader(func(file int, p []byte, offset uint64) error {
		_, err := d.files[file].ReadAt(p, int64(offset))
		return err
	})
}

// Home returns the deal that holds the manifest. If that is kept, it has only its CID.
func (p *Plan) Home() Deal {
	if len(p.Deals) == 0 {
		return Deal{CID: p.Kept[len(p.Kept)-1]}
	}
	return p.Deals[len(p.Deals)-1]
}

// MDUs returns how many MDUs the deals are paid for, those that are kept aside.
func (p *Plan) MDUs() uint64 {
	var mdus uint64
	for _, deal := range p.Deals {
		mdus += mdu.Count(deal.CID.Size)
	}
	return mdus
}

// planner has a tree's distinct files that are not empty, after the manifest.
type planner struct {
	packer
	digests []aggregate.Digest
	readers []io.ReaderAt
	places  map[piece.CID]place
}

// manifestFile is the manifest's number among a planner's files.
const manifestFile = 0

// Plan packs the tree's files, each distinct one once, and its manifest. It
// reads nothing.
func (t *Tree) Plan(format Format) (*Plan, error) { return t.PlanOn(format, nil) }

// PlanOn is Plan for a new version of a folder. It packs only the files that the base's deals lack, so
// the folder's CID depends on the base, which may be nil.
func (t *Tree) PlanOn(format Format, base *Base) (*Plan, error) {
	kept, places := t.reuse(base)
	p := t.planner(format, places)
	bare := frameSize + len(kept)*cidSize
	for i := range t.entries {
		bare += t.entries[i].encodedSize()
	}
	bins := p.binsWithManifest(uint64(bare))
	if size := p.sizes[manifestFile]; size > MaxManifestBytes {
		return nil, t.tooLong(size)
	}
	home, others := bins[len(bins)-1], bins[:len(bins)-1]
	plan, cids := &Plan{Kept: kept}, slices.Clone(kept)
	for _, b := range others {
		if err := p.place(b, uint32(len(cids)+1)); err != nil {
			return nil, err
		}
		deal, err := p.deal(b)
		if err != nil {
			return nil, err
		}
		plan.Deals, cids = append(plan.Deals, deal), append(cids, deal.CID)
	}
	if err := p.place(home, homeDeal); err != nil {
		return nil, err
	}
	var err error
	if plan.Manifest, err = p.writeManifest(cids, t.publicEntries()); err != nil {
		return nil, err
	}
	deal, err := p.deal(home)
	if err != nil {
		return nil, err
	}
	plan.CID, plan.Deals = p.digests[manifestFile].CID, append(plan.Deals, deal)
	return plan, nil
}

func (t *Tree) tooLong(manifest uint64) error {
	return fmt.Errorf("%q needs a manifest of %d bytes, and the limit is %d; store it in parts",
		t.root, manifest, MaxManifestBytes)
}

// planner leaves out the files that have places already.
func (t *Tree) planner(format Format, places map[piece.CID]place) *planner {
	p := &planner{
		packer:  packer{format: format, sizes: make([]uint64, 1)},
		digests: make([]aggregate.Digest, 1), readers: make([]io.ReaderAt, 1), places: places,
	}
	for i := range t.sources {
		source := &t.sources[i]
		cid := source.Digest.CID
		if _, seen := p.places[cid]; !seen && cid.Size > 0 {
			p.places[cid] = place{}
			p.sizes = append(p.sizes, cid.Size)
			p.digests = append(p.digests, source.Digest)
			p.readers = append(p.readers, source)
		}
	}
	return p
}

// binsWithManifest partitions the files, with the manifest's bin last, and sets
// the manifest's size: bare, plus a CID for each other bin. As that number comes
// out of the partition, it reserves room for more until there is enough.
func (p *planner) binsWithManifest(bare uint64) []bin {
	var bins []bin
	for room := 8; ; room = 2 * len(bins) {
		p.sizes[manifestFile] = bare + uint64(room)*cidSize
		bins = p.partition()
		if len(bins)-1 <= room {
			break
		}
	}
	p.sizes[manifestFile] = bare + uint64(len(bins)-1)*cidSize
	at := slices.IndexFunc(bins, func(b bin) bool { return slices.Contains(b.files, manifestFile) })
	home := bins[at]
	return append(slices.Delete(bins, at, at+1), home)
}

// place notes where a bin's files lie, which their sizes alone decide.
func (p *planner) place(b bin, deal uint32) error {
	offsets := []uint64{0}
	if len(b.files) > 1 {
		var err error
		if offsets, err = aggregate.Place(pick(p.sizes, b.files), p.options(b.mdus, len(b.files))); err != nil {
			return err
		}
	}
	for i, file := range b.files {
		if file != manifestFile {
			p.places[p.digests[file].CID] = place{deal, aggregate.Unpadded(offsets[i])}
		}
	}
	return nil
}

// writeManifest makes the manifest of the placed files, as a file to be stored.
func (p *planner) writeManifest(deals []piece.CID, entries []Entry) (*Manifest, error) {
	for i := range entries {
		entries[i].place = p.places[entries[i].CID]
	}
	m, err := newManifest(deals, entries)
	if err != nil {
		return nil, err
	}
	data := bytes.NewReader(m.Bytes())
	p.readers[manifestFile] = data
	p.digests[manifestFile], err = aggregate.Sum(data, uint64(data.Len()))
	return m, err
}

func (p *planner) deal(b bin) (Deal, error) {
	deal := Deal{CID: p.digests[b.files[0]].CID, files: pick(p.readers, b.files)}
	if len(b.files) == 1 {
		return deal, nil
	}
	a, err := aggregate.Build(pick(p.digests, b.files), p.options(b.mdus, len(b.files)))
	if err != nil {
		return Deal{}, err
	}
	deal.CID, deal.Aggregate = a.CID(), a
	return deal, nil
}

func pick[T any](all []T, indexes []int) []T {
	picked := make([]T, len(indexes))
	for i, index := range indexes {
		picked[i] = all[index]
	}
	return picked
}
