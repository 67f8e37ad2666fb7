// Package shard has the form in which a provider stores a shard, and the checks that each passes first, wherever it
// came from. A history piece is kept as the one shard of its slot, with its header followed by zeros, so that little
// else needs to tell the two apart.
//
// A check has two steps. An Anchor ties the header to chain state by hashing, which is cheap and can be done before
// the shard has arrived. Its Check then does the curve arithmetic.
package shard

import (
	"sync"
	"time"
	"unsafe"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A duty waits for a disk for a sixteenth of an epoch, within these bounds, and then asks peers.
const (
	minDiskPatience = time.Second
	maxDiskPatience = 5 * time.Second
)

// DiskPatience bounds the time for which a duty, which has a deadline on chain, waits on disks.
func DiskPatience(params *types.Params) time.Duration {
	return min(max(params.EpochDuration()/16, minDiskPatience), maxDiskPatience)
}

// Buffer has room for a stored value: the shard and then its header, so that blobs lie on the store's
// block bounds. It is large, so it comes from a pool.
type Buffer [mdu.ShardSize + mdu.HeaderSize]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer returns a buffer of undefined content. The caller calls Release.
func NewBuffer() *Buffer {
	b, _ := buffers.Get().(*Buffer)
	return b
}

// Release gives the buffer back to the pool.
func (b *Buffer) Release() { buffers.Put(b) }

// Shard is the part that has the blobs.
func (b *Buffer) Shard() *mdu.Shard { return (*mdu.Shard)(unsafe.Pointer(b)) }

// Header is the part that has the MDU's encoded header.
func (b *Buffer) Header() []byte { return b[mdu.ShardSize:] }

// PieceHeader is the part that has a history piece's encoded header.
func (b *Buffer) PieceHeader() []byte { return b.Header()[:segment.PieceHeaderSize] }
