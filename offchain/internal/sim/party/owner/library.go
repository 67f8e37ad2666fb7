package owner

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// thing is a file or a folder on the owner's disk.
type thing struct {
	name string
	// data is a file's content, and files a folder's.
	data  []byte
	files []*thing
}

func (t *thing) size() int {
	size := len(t.data)
	for _, file := range t.files {
		size += file.size()
	}
	return size
}

// overlaps reports whether two things have a file in common.
func (t *thing) overlaps(other *thing) bool {
	return t == other || slices.ContainsFunc(t.files, other.overlaps) || slices.Contains(other.files, t)
}

// version is what a CID stands for. A folder has several, as its manifest depends on the version before.
type version struct {
	*thing
	cid, title string
	// places has the sets of deals, by their CIDs, that hold it. A small file is in any that it was packed into.
	places [][]string
}

// library is the owner's files, and the CIDs that its puts have planned for them.
type library struct {
	home           string
	files, folders []*thing
	// films are large files that are in no folder. They are put over a slow link, so that an upload can take long.
	films    []*thing
	versions map[string]*version
	// known lists those versions that were put whole, oldest first.
	known []*version
}

// newLibrary draws a few files, and folders that share them. The first file is small.
func newLibrary(r *rand.Rand, home string) *library {
	l := &library{home: home, versions: map[string]*version{}}
	sizes := []int{
		1 + r.IntN(mdu.UserBytes/4),
		folder.LargeFileBytes + 1 + r.IntN(mdu.UserBytes),
		plan.Pick(r, mdu.UserBytes/2, mdu.UserBytes, 2*mdu.UserBytes) + r.IntN(3) - 1,
		plan.Pick(r, 100, mdu.UserBytes, 6*mdu.UserBytes, 9*mdu.UserBytes) + r.IntN(mdu.UserBytes),
	}
	for i, size := range sizes[:plan.Pick(r, 2, 3, 4, 4)] {
		l.files = append(l.files, newFile(r, fmt.Sprint("file", i), size))
	}
	for i := range 2 + r.IntN(6) {
		// A note of its own tells the folder from the others.
		files := []*thing{newFile(r, fmt.Sprint("note", i), plan.Pick(r, 0, 40, 40))}
		for _, file := range l.files[:min(len(l.files), 3)] {
			if r.IntN(5) < 3 {
				files = append(files, file)
			}
		}
		l.folders = append(l.folders, &thing{name: fmt.Sprint("folder", i), files: files})
	}
	for i := range 3 {
		l.films = append(l.films, newFile(r, fmt.Sprint("film", i), (3+r.IntN(8))*mdu.UserBytes))
	}
	return l
}

func newFile(r *rand.Rand, name string, size int) *thing {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(r.Uint64()))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data) // It never fails.
	return &thing{name: name, data: data}
}

func (l *library) path(t *thing) string { return filepath.Join(l.home, t.name) }

func (l *library) write() error {
	return writeThings(l.home, slices.Concat(l.files, l.folders, l.films))
}

func writeThings(dir string, things []*thing) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, t := range things {
		var err error
		if path := filepath.Join(dir, t.name); t.files == nil {
			err = os.WriteFile(path, t.data, 0o600)
		} else {
			err = writeThings(path, t.files)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// learn notes that some deals hold a thing under a CID.
func (l *library) learn(t *thing, cid string, place []string) *version {
	v := l.versions[cid]
	if v == nil {
		v = &version{thing: t, cid: cid, title: t.name}
		if t.files != nil {
			v.title = fmt.Sprint(t.name, ".", len(l.known))
		}
		l.versions[cid] = v
	}
	if !slices.ContainsFunc(v.places, func(other []string) bool { return slices.Equal(other, place) }) {
		v.places = append(v.places, place)
	}
	return v
}

// learnFile notes the put of a file, and returns its version and its deal.
func (l *library) learnFile(t *thing) (*version, []string, error) {
	cid, err := piece.Sum(bytes.NewReader(t.data))
	if err != nil {
		return nil, nil, err
	}
	place := []string{cid.String()}
	return l.list(l.learn(t, cid.String(), place)), place, nil
}

// learnFolder notes a folder's plan, and where each of its files lies. It returns its version and its deals.
func (l *library) learnFolder(t *thing, p *folder.Plan) (*version, []string) {
	var place []string
	for _, deal := range append(slices.Clone(p.Manifest.Deals()), p.Home().CID) {
		place = append(place, deal.String())
	}
	for _, file := range t.files {
		entry, _ := p.Manifest.Lookup(file.name)
		if deal, _, stored := p.Manifest.Locate(entry, p.Home().CID); stored {
			l.learn(file, entry.CID.String(), []string{deal.String()})
		}
	}
	return l.list(l.learn(t, p.CID.String(), place)), place
}

func (l *library) list(v *version) *version {
	if !slices.Contains(l.known, v) {
		l.known = append(l.known, v)
	}
	return v
}

// versionOf returns that of a file, or nil if it is empty or has never been planned.
func (l *library) versionOf(file *thing) *version {
	for _, cid := range slices.Sorted(maps.Keys(l.versions)) {
		if l.versions[cid].thing == file {
			return l.versions[cid]
		}
	}
	return nil
}

var cidPattern = regexp.MustCompile(`bafkzc[a-z2-7]+`)

// abridge makes text fit for a note: it puts titles for CIDs, and cuts off the rest of a long line.
func (l *library) abridge(text string) string {
	text = cidPattern.ReplaceAllStringFunc(text, func(cid string) string {
		if v := l.versions[cid]; v != nil {
			return v.title
		}
		return "~" + cid[len(cid)-5:]
	})
	const longest = 300
	return text[:min(len(text), longest)]
}
