package pack

// CommitID names a commit. Later commits have greater IDs, and zero is the
// empty store before the first.
type CommitID int64

// commit is a version of the map. Its ID is its record's virtual offset.
type commit struct {
	id       CommitID
	parent   CommitID
	repaired CommitID // the latest commit, up to this one, that repaired the map
	start    int64    // offset of the first record written with it
	root     ref
	totals
}

// totals count what a root reaches.
type totals struct {
	objects int64
	live    int64 // bytes of value and node records
}

const (
	commitFields = 8
	commitBody   = 8 * commitFields
	commitSize   = headerSize + sumSize + commitBody
)

// end is the offset after the commit's record.
func (c commit) end() int64 {
	if c.id == 0 {
		return 0
	}
	return int64(c.id) + commitSize
}

// died is the number of bytes that have become dead since the store was made.
func (c commit) died() int64 { return int64(c.id) - c.live }

func (c commit) encode() []byte {
	body := make([]byte, 0, commitBody)
	for _, v := range [commitFields]int64{
		int64(c.id), int64(c.parent), int64(c.repaired), c.start, c.root.off, c.root.size, c.objects, c.live,
	} {
		body = le.AppendUint64(body, uint64(v))
	}
	return body
}

func decodeCommit(body []byte) (commit, error) {
	if len(body) != commitBody {
		return commit{}, corruptf("a commit of %d bytes", len(body))
	}
	field := func(i int) int64 { return int64(le.Uint64(body[8*i:])) }
	return commit{
		id: CommitID(field(0)), parent: CommitID(field(1)), repaired: CommitID(field(2)),
		start: field(3), root: ref{field(4), field(5)}, totals: totals{field(6), field(7)},
	}, nil
}
