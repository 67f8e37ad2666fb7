package mdu

import (
	"bytes"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Encode replaces the header and all 12 shards by those of data, which is at
// most UserBytes long and is taken to end in zeros. It uses every core.
func (m *MDU) Encode(c kzg.Committer, data []byte) error {
	if err := m.fill(data, &m.Header.BlobRoots, true); err != nil {
		return err
	}
	return m.Commit(c, &m.Header, AllColumns)
}

// Columns is a set of data slots.
type Columns uint8

// AllColumns has every data slot.
const AllColumns Columns = 1<<DataSlots - 1

// Column is the set of one data slot.
func Column(slot Slot) Columns { return 1 << slot }

// Has reports whether the slot is in the set.
func (c Columns) Has(slot Slot) bool { return c&Column(slot) != 0 }

// Commit sets the commitments of some data shards in a header that has their blob roots.
func (m *MDU) Commit(c kzg.Committer, header *Header, columns Columns) error {
	var (
		blobs   []*kzg.Blob
		indexes []int
	)
	for index, root := range header.BlobRoots {
		if !columns.Has(Slot(index % DataSlots)) {
			continue
		}
		header.Commitments[index] = kzg.ZeroCommitment()
		if root != piece.Zero(BlobHeight) {
			blobs, indexes = append(blobs, m.Blob(index)), append(indexes, index)
		}
	}
	if len(blobs) == 0 {
		return nil
	}
	commitments, err := c.Commit(blobs)
	if err != nil {
		return fmt.Errorf("commit to blobs: %w", err)
	}
	for i, index := range indexes {
		header.Commitments[index] = commitments[i]
	}
	return nil
}

// EncodeShards is Encode without the header, which it leaves as it is: the
// cheap way to send an MDU again.
func (m *MDU) EncodeShards(data []byte) error { return m.fill(data, nil, true) }

// EncodeData replaces only the data shards, and the blob roots unless roots is nil.
func (m *MDU) EncodeData(data []byte, roots *[Blobs]piece.Node) error {
	return m.fill(data, roots, false)
}

// EncodeParity computes the other four shards from the data shards.
func (m *MDU) EncodeParity() error { return parallel.For(Rows, m.extendRow) }

// Blob returns the data blob with the given index, below Blobs.
func (m *MDU) Blob(index int) *kzg.Blob { return &m.Shards[index%DataSlots][index/DataSlots] }

// Derive computes the shard of any slot from the data shards. A wide deal's
// further shards are made this way one at a time, as they are needed.
func (m *MDU) Derive(slot Slot, into *Shard) error {
	if err := checkPlace(0, slot); err != nil {
		return err
	}
	for row := range Rows {
		var have, want [MaxSlots]*kzg.Blob
		for source := range DataSlots {
			have[source] = &m.Shards[source][row]
		}
		want[slot] = &into[row]
		if err := RebuildWideRow(have, want); err != nil {
			return err
		}
	}
	return nil
}

// fill computes the data shards, the blob roots unless roots is nil, and the parity if asked to.
func (m *MDU) fill(data []byte, roots *[Blobs]piece.Node, parity bool) error {
	if len(data) > UserBytes {
		return fmt.Errorf("%d bytes do not fit in an MDU of %d", len(data), UserBytes)
	}
	return parallel.For(Rows, func(row int) error {
		leaves := scratchBlob()
		defer blobPool.Put(leaves)
		for index := row * DataSlots; index < (row+1)*DataSlots; index++ {
			user := data[min(index*BlobUserBytes, len(data)):min((index+1)*BlobUserBytes, len(data))]
			root := piece.Zero(BlobHeight)
			if isZero(user) {
				clear(m.Blob(index)[:])
			} else {
				fr32.Pack(leaves[:], user)
				fr32.Reverse(m.Blob(index)[:], leaves[:])
				if roots != nil {
					root = piece.Reduce(leaves[:])
				}
			}
			if roots != nil {
				roots[index] = root
			}
		}
		if !parity {
			return nil
		}
		return m.extendRow(row)
	})
}

func (m *MDU) extendRow(row int) error {
	var have, want [Slots]*kzg.Blob
	empty := true
	for slot := range DataSlots {
		have[slot] = &m.Shards[slot][row]
		empty = empty && isZero(have[slot][:])
	}
	for slot := DataSlots; slot < Slots; slot++ {
		want[slot] = &m.Shards[slot][row]
		if empty {
			clear(want[slot][:])
		}
	}
	if empty {
		return nil
	}
	return RebuildRow(have, want)
}

// isZero reports whether data starts with zero and equals itself shifted by one.
func isZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}
