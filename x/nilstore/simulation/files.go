package simulation

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// file is what a deal stores. All its MDUs are the same.
type file struct {
	cid  piece.CID
	unit *mdu.MDU
	// packed is set for an aggregate, and mismatch for a file whose first blob is not the one named.
	packed   *aggregate.Aggregate
	mismatch []byte
}

var committer = kzg.NewCommitter()

func encode(data []byte) *file {
	f := &file{cid: must(piece.Sum(bytes.NewReader(data))), unit: new(mdu.MDU)}
	must(0, f.unit.Encode(committer, data))
	return f
}

// files is all that is ever stored, so a deal's CID tells what its providers hold. Most are zeros,
// which are quick to prove.
var files = sync.OnceValue(func() (all []*file) {
	zeros := encode(make([]byte, mdu.UserBytes))
	var assembly mdu.Assembly
	for mdus := range uint64(6) {
		assembly.Append(zeros.unit.Header.Roots().Piece)
		all = append(all,
			&file{cid: piece.CID{Root: must(assembly.Root()), Size: (mdus + 1) * mdu.UserBytes}, unit: zeros.unit})
	}

	contents := []string{"the first file of an aggregate", "and the second"}
	var digests []aggregate.Digest
	for _, content := range contents {
		digests = append(digests, must(aggregate.Sum(strings.NewReader(content), uint64(len(content)))))
	}
	built := must(aggregate.Build(digests, aggregate.Options{Size: 8 << 10}))
	packed := encode(must(io.ReadAll(built.Reader(func(i int, p []byte, offset uint64) error {
		copy(p, contents[i][offset:])
		return nil
	}))))
	packed.packed = built

	named, forged := encode([]byte("what the CID names")), encode(nil)
	forged.cid, forged.unit.Header.BlobRoots = named.cid, named.unit.Header.BlobRoots
	forged.mismatch = must(mismatch.Prove(committer, &forged.unit.Header, 0, forged.unit.Blob(0)))
	return append(all, packed, forged)
})

func fileOf(d *types.Deal) *file {
	return files()[slices.IndexFunc(files(), func(f *file) bool { return f.cid.String() == d.Cid })]
}

// zeroSegment is the commitment of any history segment of zeros, and the header of each of its pieces.
var zeroSegment = sync.OnceValues(func() (kzg.Commitment, []byte) {
	var zero segment.Commitments
	for i := range zero {
		zero[i] = kzg.ZeroCommitment()
	}
	commitment, headers, err := segment.Seal(committer, []segment.Commitments{zero})
	return must(commitment, err), headers[0].Bytes()
})
