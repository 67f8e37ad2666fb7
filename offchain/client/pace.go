package client

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// grace is how far providers may fall behind what committing here would have done.
	grace = time.Second
	// minStraggle is the least that a few providers are waited for when the others have nothing to do.
	minStraggle = 100 * time.Millisecond
	// recallTimeout is how long a resumed upload waits for commitments that a provider has only to read.
	recallTimeout = 2 * time.Second
)

// ownSpeed is how fast the client commits, which is measured when it is first needed.
type ownSpeed struct {
	// blobTime is how long a commitment takes with every core at work.
	blobTime func() time.Duration
}

// delegates reports whether a file is worth it. One that can be committed here while its deal waits for a block is not.
func (c *Client) delegates(size uint64, params types.Params) bool {
	blobs := size/mdu.BlobUserBytes + 1
	return c.own != nil && size > mdu.RowUserBytes && span(float64(blobs), c.own.blobTime()) > params.BlockTime
}

// timeCommitment gives each core a blob, and returns the time for each blob.
func timeCommitment(c kzg.Committer) time.Duration {
	blob := new(kzg.Blob)
	_, _ = rand.NewChaCha8([32]byte{}).Read(blob[:]) // never fails
	for i := 0; i < len(blob); i += fr32.ChunkSize {
		blob[i] >>= 2
	}
	// The first commitment loads the setup. A committer that fails says so again when it is needed.
	_, _ = c.Commit([]*kzg.Blob{{31: 1}})
	blobs, began := slices.Repeat([]*kzg.Blob{blob}, runtime.GOMAXPROCS(0)), time.Now()
	_, _ = c.Commit(blobs)
	// After more blobs than these, the prover builds a table that saves a quarter.
	return time.Since(began) * 3 / 4 / time.Duration(len(blobs))
}

// pace weighs waiting for providers against committing here. It keeps an account, which each MDU credits
// with what committing all of it would take. Waiting and committing are paid from that.
type pace struct {
	// blob is a moving average of a commitment's time.
	blob   time.Duration
	credit time.Duration
	// straggled is how long the present MDU has waited for a few providers only.
	straggled time.Duration
}

func newPace(blob time.Duration) pace { return pace{blob: blob, credit: grace} }

// begin starts an MDU. Providers that were fast cannot save up for long.
func (p *pace) begin() {
	whole := mdu.Blobs * p.blob
	p.credit, p.straggled = min(max(p.credit, 0)+whole, grace+offerWindow*whole), 0
}

// overdue reports, after one more wait, whether to commit some missing shards here. It is told how many
// shards are on their way, how many providers have one to answer for, and how long an answer usually takes.
func (p *pace) overdue(waited time.Duration, missing, streams, working int, usual time.Duration) bool {
	// While the link is busy, commitments are not what the upload waits for.
	if streams > mdu.DataSlots/2 {
		return false
	}
	if p.credit -= waited; working <= mdu.DataSlots/2 {
		p.straggled += waited
	}
	cost := time.Duration(missing*mdu.Rows) * p.blob
	return p.credit <= cost || p.straggled > max(cost, 3*usual, minStraggle)
}

// spend notes that some shards were committed here.
func (p *pace) spend(took time.Duration, shards int) {
	p.credit -= took
	p.blob += (took/time.Duration(shards*mdu.Rows) - p.blob) / 4
}
