package chaintest

import (
	"sync/atomic"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"
)

// crawlTime is the longest that a crawling chain holds a block back.
const crawlTime = 5 * time.Second

// CrawlWhile has the chain take five seconds over each block for which slow returns true, unless a transaction
// is waiting. Blocks are otherwise so quick that a deadline of a few dozen would measure the machine: a test
// crawls through the last blocks before one, so that work which is merely slow still meets it. Slow is given
// the next block's height. It is called often, and may query the chain. Undo brings back the rule before.
func (c *Chain) CrawlWhile(slow func(height int64) bool) (undo func()) {
	pool := c.Node().Mempool()
	before := c.node.hold.Swap(new(func(height int64) bool {
		return c.tb.Context().Err() == nil && pool.Size() == 0 && slow(height)
	}))
	return func() { c.node.hold.Store(before) }
}

// crawler is a validator that holds its proposals back.
type crawler struct {
	cmttypes.PrivValidator
	hold *atomic.Pointer[func(height int64) bool]
}

func (c crawler) SignProposal(chainID string, proposal *cmtproto.Proposal) error {
	// A block that was held for long may need a second round, which is not held again.
	if hold := c.hold.Load(); hold != nil && proposal.Round == 0 {
		for began := time.Now(); time.Since(began) < crawlTime && (*hold)(proposal.Height); {
			time.Sleep(20 * time.Millisecond)
		}
	}
	return c.PrivValidator.SignProposal(chainID, proposal)
}
