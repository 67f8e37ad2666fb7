package pack

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sort"
)

const (
	formatVersion = 1
	controlMagic  = "NILPACK\n"
	controlFront  = 32 // magic, version, body length, marker, generation

	controlName = "control"
	pendingName = "control.new"
	lockName    = "lock"
	reserveName = "reserve"
)

// control says which files make up the store. Once published it is immutable.
type control struct {
	marker     marker
	generation int64
	nextFile   int64
	chunkSize  int64
	checkpoint commit   // later commits are found by scanning the open chunk
	horizon    CommitID // the latest commit that a collection started from
	oldest     CommitID // the earliest commit that can still be read
	collected  int64    // died() of the last commit that was collected in full
	archiveDir string
	chunks     []chunk // in offset order; the last is open
	archive    []chunk // may overlap one another
}

// state is one consistent view: a list of files and the latest commit in them.
type state struct {
	*control
	head commit
}

// open returns the chunk that takes appends, as far as it is committed.
func (st *state) open() chunk {
	c := st.chunks[len(st.chunks)-1]
	c.end = max(c.start, st.head.end())
	c.size = c.end - c.start
	return c
}

// listed returns a copy of the chunk list with the open chunk up to date.
func (st *state) listed() []chunk {
	chunks := slices.Clone(st.chunks)
	chunks[len(chunks)-1] = st.open()
	return chunks
}

// chunkIndex returns the last chunk that starts at or before off, or -1.
func (c *control) chunkIndex(off int64) int {
	return sort.Search(len(c.chunks), func(i int) bool { return c.chunks[i].start > off }) - 1
}

// archivePath is the store's own folder inside the archive folder, which
// several stores may share.
func (c *control) archivePath() string {
	return filepath.Join(c.archiveDir, fmt.Sprintf("store-%08x", uint32(c.marker)))
}

// encode returns two copies, each on its own pages, so that one bad sector
// cannot take both.
func (c *control) encode() []byte {
	p := make([]byte, controlFront, pageSize)
	p = appendInts(p, c.nextFile, c.chunkSize, int64(c.horizon), int64(c.oldest), c.collected)
	p = appendBytes(p, c.checkpoint.encode())
	p = appendBytes(p, []byte(c.archiveDir))
	for _, list := range [][]chunk{c.chunks, c.archive} {
		p = appendInts(p, int64(len(list)))
		for _, ch := range list {
			p = appendInts(p, ch.id, int64(ch.form), ch.start, ch.end-ch.start, ch.lead, ch.size, ch.excess)
		}
	}
	copy(p, controlMagic)
	le.PutUint32(p[8:], formatVersion)
	le.PutUint32(p[12:], uint32(len(p)-controlFront))
	le.PutUint64(p[16:], uint64(c.marker))
	le.PutUint64(p[24:], uint64(c.generation))
	p = le.AppendUint32(p, checksum(p))
	p = append(p, make([]byte, roundUp(int64(len(p)), pageSize)-int64(len(p)))...)
	return append(p, p...)
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// decodeControl decodes the copy at the start of p.
func decodeControl(p []byte) (*control, error) {
	if len(p) < controlFront || !bytes.HasPrefix(p, []byte(controlMagic)) {
		return nil, corruptf("the control file has no valid header")
	}
	end := controlFront + int(le.Uint32(p[12:]))
	if end+sumSize > len(p) || checksum(p[:end]) != le.Uint32(p[end:]) {
		return nil, corruptf("the control file has a wrong checksum")
	}
	if v := le.Uint32(p[8:]); v != formatVersion {
		return nil, fmt.Errorf("the store has format version %d, and this program reads version %d", v, formatVersion)
	}
	d := decoder{rest: p[controlFront:end]}
	c := &control{
		marker: marker(le.Uint64(p[16:])), generation: int64(le.Uint64(p[24:])),
		nextFile: d.int(), chunkSize: d.int(),
		horizon: CommitID(d.int()), oldest: CommitID(d.int()), collected: d.int(),
	}
	var err error
	c.checkpoint, err = decodeCommit(d.bytes())
	c.archiveDir = string(d.bytes())
	c.chunks, c.archive = decodeChunks(&d), decodeChunks(&d)
	if err != nil || d.bad || len(c.chunks) == 0 {
		return nil, corruptf("the control file is malformed")
	}
	return c, nil
}

func decodeChunks(d *decoder) []chunk {
	chunks := make([]chunk, d.count())
	for i := range chunks {
		c := chunk{
			id: d.int(), form: form(d.int()), start: d.int(), end: d.int(),
			lead: d.int(), size: d.int(), excess: d.int(),
		}
		c.end += c.start
		chunks[i] = c
	}
	return chunks
}

// readControl reads dir's control file, and reports whether a copy in it is
// damaged. It returns known, which may be nil, if that is still current.
func readControl(fsys fileSystem, dir string, known *control) (c *control, damaged bool, err error) {
	f, err := fsys.Open(filepath.Join(dir, controlName), os.O_RDONLY)
	if err != nil {
		return nil, false, err
	}
	defer f.Close()
	if known != nil {
		front := make([]byte, controlFront)
		if readFull(f, front, 0) == nil && int64(le.Uint64(front[24:])) == known.generation {
			return known, false, nil
		}
	}
	size, err := f.Size()
	if err != nil {
		return nil, false, err
	}
	p := make([]byte, size)
	if err := readAround(func(p []byte, pos int64) error { return readFull(f, p, pos) }, p, 0); err != nil {
		return nil, false, err
	}
	first, second := p[:size/2], p[size/2:]
	if c, err = decodeControl(p); err != nil {
		spare, spareErr := decodeControl(second)
		if spareErr != nil {
			return nil, true, err
		}
		c = spare
	}
	if known != nil && c.generation == known.generation {
		c = known
	}
	return c, !bytes.Equal(first, second), nil
}

// stageControl writes c durably under a temporary name.
func stageControl(fsys fileSystem, dir string, c *control) error {
	f, err := fsys.Open(filepath.Join(dir, pendingName), createFlags)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(c.encode(), 0); err != nil {
		return err
	}
	return f.Sync()
}
