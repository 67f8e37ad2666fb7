package pack

import (
	"errors"
	"fmt"
	"sort"
	"strconv"
	"strings"
)

// form is how a chunk file is laid out and where it lives.
type form uint8

const (
	formLog      form = iota // records at their offset less the chunk's start
	formDense                // a mapping, then the records that survived collection
	formArchived             // dense, in the archive, holding those that did not
)

// chunk is a file that holds records of the virtual range [start, end).
type chunk struct {
	id         int64
	form       form
	start, end int64
	lead       int64 // bytes of mapping before the records
	size       int64 // bytes of records
	excess     int64 // bytes after them that were copied elsewhere and can be cut off
}

func (c chunk) fileSize() int64 { return c.lead + c.size }

// key tells files apart even if an archive taken in later reuses an id.
func (c chunk) key() int64 {
	if c.form == formArchived {
		return -c.id
	}
	return c.id
}

func (c chunk) name() string {
	if c.form == formLog {
		return fmt.Sprintf("%08d.log", c.id)
	}
	return fmt.Sprintf("%08d.pack", c.id)
}

// parseChunkName returns the id and form of a chunk file in the store's folder.
func parseChunkName(name string) (chunk, bool) {
	digits, ext, _ := strings.Cut(name, ".")
	id, err := strconv.ParseInt(digits, 10, 64)
	c := chunk{id: id}
	if ext != "log" {
		c.form = formDense
	}
	return c, err == nil && id > 0 && c.name() == name
}

// extent is a run of records that lies at pos in a chunk file.
type extent struct {
	ref
	pos int64
}

// mapping lists a file's extents in offset order. Extents that touch are joined.
type mapping []extent

func (m mapping) add(r ref, pos int64) mapping {
	if n := len(m) - 1; n >= 0 && m[n].end() == r.off && m[n].pos+m[n].size == pos {
		m[n].size += r.size
		return m
	}
	return append(m, extent{r, pos})
}

// locate returns where r lies in the file, if all of it does.
func (m mapping) locate(r ref) (int64, bool) {
	i := sort.Search(len(m), func(i int) bool { return m[i].off > r.off }) - 1
	if i < 0 || r.end() > m[i].end() {
		return 0, false
	}
	return m[i].pos + r.off - m[i].off, true
}

// encodeMapping returns the record that starts a dense chunk of these runs.
func encodeMapping(mk marker, runs []ref) []byte {
	var body []byte
	var end int64
	for _, r := range runs {
		body = appendInts(body, r.off-end, r.size)
		end = r.end()
	}
	return mk.record(kindMapping, 0, body)
}

// readMapping reads a dense chunk's mapping. Records state their own offsets,
// so a damaged mapping is rebuilt from their headers.
func readMapping(f file, mk marker, c chunk) (mapping, error) {
	body, err := readRecordAt(f, mk, 0, ref{0, c.lead})
	if errors.Is(err, ErrCorrupt) {
		return scanMapping(f, mk, c.lead, c.fileSize())
	}
	if err != nil {
		return nil, err
	}
	var m mapping
	var r ref
	for d, pos := (decoder{rest: body}), c.lead; len(d.rest) > 0; pos += r.size {
		r = ref{r.end() + d.int(), d.int()}
		m = m.add(r, pos)
	}
	return m, nil
}

func scanMapping(f file, mk marker, from, to int64) (mapping, error) {
	var m mapping
	err := scanRecords(f, mk, from, to, func(pos int64, h header, _ []byte) error {
		if h.kind != kindMapping && (len(m) == 0 || h.off >= m[len(m)-1].end()) {
			m = m.add(h.ref(), pos)
		}
		return nil
	})
	return m, err
}
