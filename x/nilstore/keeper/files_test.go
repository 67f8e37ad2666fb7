package keeper_test

import (
	"bytes"
	"math/rand/v2"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// file is an encoded file whose MDUs are all the same.
type file struct {
	cid  piece.CID
	unit *mdu.MDU
	root types.MDURoots
}

func encode(data []byte) *file {
	unit := new(mdu.MDU)
	must(0, unit.Encode(committer, data))
	return &file{cid: must(piece.Sum(bytes.NewReader(data))), unit: unit, root: types.NewMDURoots(unit.Header.Roots())}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8([32]byte{seed}).Read(data))
	return data
}

var (
	// dense is one MDU in which every blob differs, though each is mostly zeros and quick to commit to.
	dense = sync.OnceValue(func() *file {
		data := make([]byte, mdu.UserBytes)
		for blob := range mdu.Blobs {
			copy(data[blob*mdu.BlobUserBytes:], noise(byte(blob), 100))
		}
		return encode(data)
	})
	zeroMDU = sync.OnceValue(func() *file { return encode(make([]byte, mdu.UserBytes)) })
)

// zeros is a file of that many MDUs, which costs next to nothing to prove.
func zeros(mdus uint64) *file {
	f := *zeroMDU()
	var assembly mdu.Assembly
	for range mdus {
		assembly.Append(piece.Node(f.root.PieceRoot))
	}
	f.cid = piece.CID{Root: must(assembly.Root()), Size: mdus * mdu.UserBytes}
	return &f
}

func (f *file) roots() []types.MDURoots {
	roots := make([]types.MDURoots, mdu.Count(f.cid.Size))
	for i := range roots {
		roots[i] = f.root
	}
	return roots
}

func (f *file) sample(s types.Sample) (*kzg.Blob, []byte) {
	evidence := possession.NewEvidence(&f.unit.Header, int(s.Row)).Bytes()
	if s.Slot < mdu.Slots {
		return &f.unit.Shards[s.Slot][s.Row], evidence
	}
	var have, want [mdu.MaxSlots]*kzg.Blob
	for slot := range mdu.DataSlots {
		have[slot] = &f.unit.Shards[slot][s.Row]
	}
	want[s.Slot] = new(kzg.Blob)
	return want[s.Slot], must(evidence, mdu.RebuildWideRow(have, want))
}

// forgery names one file's CID, but commits to another file's blob.
func forgery() *file {
	honest, swapped := encode(noise(5, 1000)), encode(noise(6, 1000))
	swapped.unit.Header.BlobRoots = honest.unit.Header.BlobRoots
	swapped.cid, swapped.root = honest.cid, types.NewMDURoots(swapped.unit.Header.Roots())
	return swapped
}
