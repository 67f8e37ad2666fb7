package catalog

import (
	"bytes"
	"encoding/binary"
	"sort"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// A claim is the start of a root, a deal's id, and then the offset and the size in groups. Readers
	// check every claim, so roots that start alike do no harm.
	rootBytes, dealBytes, numberBytes = 12, 8, 5
	claimBytes                        = rootBytes + dealBytes + 2*numberBytes

	// pageClaims make a page of 15 KiB, which is what a look-up reads of each run.
	pageClaims = 512
)

// claim says where a deal's index puts a file.
type claim [claimBytes]byte

func newClaim(id types.DealID, e aggregate.Entry) claim {
	data := binary.BigEndian.AppendUint64(append(make([]byte, 0, claimBytes), e.Root[:rootBytes]...), uint64(id))
	for _, padded := range []uint64{e.Offset, e.Size} {
		data = append(data, binary.BigEndian.AppendUint64(nil, padded/fr32.GroupSize)[8-numberBytes:]...)
	}
	return claim(data)
}

func number(data []byte) (n uint64) {
	for _, b := range data {
		n = n<<8 | uint64(b)
	}
	return n
}

func (c claim) deal() types.DealID { return types.DealID(binary.BigEndian.Uint64(c[rootBytes:])) }

func (c claim) place() transfer.Place {
	rest := c[rootBytes+dealBytes:]
	offset, size := number(rest[:numberBytes]), number(rest[numberBytes:])
	return transfer.Place{Deal: uint64(c.deal()), Offset: offset * fr32.GroupSize, Size: size * fr32.GroupSize}
}

func compareClaims(a, b claim) int { return bytes.Compare(a[:], b[:]) }

type runID uint64

// run is claims in order, in pages. It never changes.
type run struct {
	ID     runID  `json:"id"`
	Claims uint64 `json:"claims"`
}

func (id runID) prefix() []byte { return binary.BigEndian.AppendUint64([]byte(pagePrefix), uint64(id)) }

func (id runID) putPage(batch *pack.Batch, claims []claim) {
	page := make([]byte, 0, len(claims)*claimBytes)
	for i := range claims {
		page = append(page, claims[i][:]...)
	}
	batch.Put(append(id.prefix(), page[len(page)-claimBytes:]...), page)
}

// cursor reads a run in order. It turns invalid at the end, or with err set.
type cursor struct {
	store *store
	run   runID
	// page is what is left of the page under key.
	key, page []byte
	err       error
}

// seek moves to the first claim that is not below start, which is shorter than a claim.
func (c *cursor) seek(start []byte) {
	c.key = append(c.run.prefix(), start...)
	c.turnPage()
	reached := func(i int) bool { return bytes.Compare(c.page[i*claimBytes:], start) >= 0 }
	skipped := sort.Search(len(c.page)/claimBytes, reached)
	c.page = c.page[skipped*claimBytes:]
}

func (c *cursor) turnPage() {
	keys, err := c.store.Keys(c.run.prefix(), c.key, 1)
	c.page = nil
	if err == nil && len(keys) > 0 {
		c.key = keys[0]
		c.page, err = c.store.Get(c.key)
	}
	c.err = c.store.check(err)
}

func (c *cursor) valid() bool  { return c.err == nil && len(c.page) >= claimBytes }
func (c *cursor) claim() claim { return claim(c.page) }

func (c *cursor) next() {
	c.page = c.page[claimBytes:]
	if len(c.page) == 0 {
		c.turnPage()
	}
}
