package folder

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// MaxEarlierArchives is the most that a new archive rests on.
	MaxEarlierArchives = 64
	// EarlierFolder is at the top of an archive that rests on others, with a list for each. While the tree has
	// that name itself, it gets a further underscore.
	EarlierFolder = ".nilstore-earlier"

	// Encryption adds a header of less than sealingHeader, and one part in sealingShare.
	sealingHeader, sealingShare = 64 << 10, 4096
)

// ArchiveOn is Archive for a new version of a folder. It leaves out the files that the base's archives have, and
// its manifest says where those lie. Such an archive is padded to whole MDUs. The base may be nil. The readers
// go into the manifest as they are.
func (t *Tree) ArchiveOn(base *Base, readers Readers) (*Archive, error) {
	if base == nil {
		return t.layOut(readers, nil)
	}
	earlier := t.earlierArchives(base)
	a, err := t.layOut(readers, earlier)
	if err != nil {
		return nil, err
	}
	// The room in the last MDU is paid for anyway, and each archive that fits there is one less to renew.
	room, needed := spareRoom(a.Size()), len(earlier)
	for needed > 0 && earlier[needed-1].used <= room {
		needed--
		room -= earlier[needed].used
	}
	if needed < len(earlier) {
		if a, err = t.layOut(readers, earlier[:needed]); err != nil {
			return nil, err
		}
	}
	if needed > 0 {
		// Its exact size would tell how many files the manifest lists, and how large the changed ones are.
		a.tail = append(make([]byte, spareRoom(a.Size())), a.tail...)
	}
	return a, nil
}

// spareRoom is how much an archive can grow before it takes another MDU when it is encrypted.
func spareRoom(size int64) uint64 {
	const plainPerMDU = mdu.UserBytes - mdu.UserBytes/sealingShare - 1
	used := uint64(size) + sealingHeader
	return divideUp(used, plainPerMDU)*plainPerMDU - used
}

// earlierArchive is one that has some of a tree's files.
type earlierArchive struct {
	cid piece.CID
	// offsets has the place of each such file, by its number among the tree's entries.
	offsets map[int]uint64
	// used is what they would add to a new archive.
	used uint64
}

// earlierArchives returns those of a base that are worth resting on, the most used first.
func (t *Tree) earlierArchives(base *Base) []earlierArchive {
	byContent := map[piece.CID]*Entry{}
	for _, e := range base.Manifest.byPlace() {
		byContent[e.CID] = e
	}
	archives := map[piece.CID]earlierArchive{}
	for i, e := range t.entries {
		twin := byContent[e.CID]
		if twin == nil || !e.stored() {
			continue
		}
		// Files that keep their own places can be read in one pass, even if they are alike.
		if before, _ := base.Manifest.Lookup(e.Path); before.CID == e.CID {
			twin = &before
		}
		cid, offset, _ := base.Manifest.Locate(*twin, base.Home)
		a, found := archives[cid]
		if !found {
			a = earlierArchive{cid: cid, offsets: map[int]uint64{}}
		}
		a.offsets[i], a.used = offset, a.used+tarBlock+padded(e.CID.Size)
		archives[cid] = a
	}
	worthwhile := slices.DeleteFunc(slices.Collect(maps.Values(archives)), func(a earlierArchive) bool {
		return !worthKeeping(a.cid, a.used) || !base.Usable(a.cid)
	})
	slices.SortFunc(worthwhile, func(a, b earlierArchive) int {
		return cmp.Or(cmp.Compare(b.used, a.used), cmp.Compare(a.cid.String(), b.cid.String()))
	})
	return worthwhile[:min(len(worthwhile), MaxEarlierArchives)]
}

// earlierLists returns EarlierFolder and its files, which let a shell do what the manifest lets this program do.
// Each is named for an archive's CID, and has a record for each file that lies there.
func (m *Manifest) earlierLists() []member {
	if len(m.deals) == 0 {
		return nil
	}
	lists := make([][]byte, len(m.deals))
	for _, e := range m.byPlace() {
		if e.place.deal != homeDeal {
			list := &lists[e.place.deal-1]
			// The slashes keep a shell from trimming the path's spaces.
			*list = fmt.Appendf(*list, "%d %d %o %d ./%s/\x00",
				e.place.offset, e.CID.Size, e.UnixMode(), e.Modified.Unix(), e.Path)
		}
	}
	dir := &Entry{Path: EarlierFolder, Kind: Dir, Attributes: Attributes{0o700, m.private.top.Modified}}
	for _, taken := m.search(dir.Path); taken; _, taken = m.search(dir.Path) {
		dir.Path += "_"
	}
	members := []member{{entry: dir}}
	for i, list := range lists {
		e := &Entry{Path: dir.Path + "/" + m.deals[i].String(), Kind: File, Attributes: Attributes{0o600, dir.Modified}}
		e.CID.Size = uint64(len(list))
		members = append(members, member{e, &Source{held: list}})
	}
	return members
}
