// Package transfer is the HTTP protocol that providers serve, a client for
// endpoints that nobody vouches for, and the fetching of verified data from them.
//
// A Client makes single requests and verifies nothing. Every fetch from several peers is a hedge, one
// loop that runs one of two plans: a Quorum for any k of n whole parts, or a job for the rows of an MDU.
// Fetcher and HistoryFetcher choose the plan and verify, and Health remembers who has failed.
//
// A job owns the blobs that its requests download, and returns them to a pool as each row is finished.
// A fetch that returns has cancelled its remaining requests, which touch nothing of the caller's.
package transfer

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// Route patterns for http.ServeMux. A GET pattern serves HEAD too.
const (
	// RoutePutShard takes UploadSize bytes: the binary header, then the shard. It
	// answers 204 once they are synced, and again if they are repeated.
	RoutePutShard = "PUT /v1/deals/{deal}/mdus/{mdu}/slots/{slot}"
	// RouteShard serves a shard, and honours Range.
	RouteShard = "GET /v1/deals/{deal}/mdus/{mdu}/slots/{slot}"
	// RouteBlob serves one blob of a shard.
	RouteBlob = "GET /v1/deals/{deal}/mdus/{mdu}/slots/{slot}/blobs/{row}"
	// RouteHeader serves an MDU's binary header.
	RouteHeader = "GET /v1/deals/{deal}/mdus/{mdu}/header"
	// RouteHeld serves a slot's Held bitmap, which is empty if nothing is held.
	RouteHeld = "GET /v1/deals/{deal}/slots/{slot}"
	// RouteOffer takes a data shard of an MDU that is not committed yet: its binary mdu.Origin, then the
	// shard. The status 200 is sent as soon as hashing has shown them to be the deal's, and the body
	// once it has been computed: the shard's commitments.
	RouteOffer = "POST /v1/deals/{deal}/mdus/{mdu}/slots/{slot}/commitments"
	// RouteCommitments serves those of a data shard that was offered or is held.
	RouteCommitments = "GET /v1/deals/{deal}/mdus/{mdu}/slots/{slot}/commitments"
	// RoutePutHeader is RoutePutShard for a shard that was offered, and takes only the header.
	RoutePutHeader = "PUT /v1/deals/{deal}/mdus/{mdu}/slots/{slot}/header"
	// RouteProbe drops a body of up to MaxProbeSize bytes, and answers 204.
	RouteProbe = "POST /v1/probe"
)

// OfferLead is how many MDUs beyond the committed ones can be offered.
const OfferLead = 512

// MaxProbeSize is the longest body of RouteProbe.
const MaxProbeSize = 1 << 20

// UploadSize is the length of the body of RoutePutShard.
const UploadSize = mdu.HeaderSize + mdu.ShardSize

// HeightHeader carries, on an upload, a height at which the sender saw the MDU
// committed. A provider whose node is behind it waits a little, then answers
// CodeRetry.
const HeightHeader = "Nil-Height"

// ShardID names one slot's shard of one MDU of a deal.
type ShardID struct {
	Deal uint64
	MDU  uint64
	Slot mdu.Slot
}

// Path is where the shard is put and got.
func (id ShardID) Path() string {
	return fmt.Sprintf("/v1/deals/%d/mdus/%d/slots/%d", id.Deal, id.MDU, id.Slot)
}

// Request is what a request's path and HeightHeader say. What they lack is zero.
type Request struct {
	ShardID
	// History is set on the routes of history pieces, whose index is the slot.
	History bool
	Row     int
	Height  int64
}

// ParseRequest reads a request that matched one of the routes. Its error is an
// *Error with CodeBadRequest.
func ParseRequest(r *http.Request) (Request, error) {
	var failure error
	number := func(name, text string, most uint64) uint64 {
		if text == "" {
			return 0
		}
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil || n > most {
			failure = Errorf(CodeBadRequest, "%s must be a number from 0 to %d, not %.32q", name, most, text)
		}
		return n
	}
	const most = 1<<63 - 1
	request := Request{
		ShardID: ShardID{
			Deal: number("deal", r.PathValue("deal"), most),
			MDU:  number("MDU", r.PathValue("mdu"), most),
			Slot: mdu.Slot(number("slot", r.PathValue("slot"), mdu.MaxSlots-1)),
		},
		Row:    int(number("row", r.PathValue("row"), mdu.Rows-1)),
		Height: int64(number(HeightHeader, r.Header.Get(HeightHeader), most)),
	}
	if piece := r.PathValue("piece"); piece != "" {
		request.History, request.Slot = true, mdu.Slot(number("piece", piece, segment.MaxPieces-1))
	}
	if failure != nil {
		return Request{}, failure
	}
	return request, nil
}

// Held is the set of a deal's MDUs whose shards a provider holds, as it is sent:
// MDU i is bit i%8 of byte i/8, counting from the least significant. Trailing
// zero bytes may be left out.
type Held []byte

// Has reports whether the MDU is in the set.
func (h Held) Has(index uint64) bool {
	return index/8 < uint64(len(h)) && h[index/8]>>(index%8)&1 == 1
}

// Add puts the MDU in the set.
func (h *Held) Add(index uint64) {
	if need := int(index/8) + 1; need > len(*h) {
		*h = append(*h, make([]byte, need-len(*h))...)
	}
	(*h)[index/8] |= 1 << (index % 8)
}
