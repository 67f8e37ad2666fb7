package availability

import (
	"maps"
	"sync"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

const (
	// minUnpaid is the least that a payload counts for, which bounds their number.
	minUnpaid = 256 << 10
	// maxAttempts bounds the uploads under one set of terms.
	maxAttempts = 3
	// Terms that never reach the chain go on counting for this many times as long as they lasted.
	lapsePenalty = 4
)

// quota keeps a backer from being a free sink for uploads. Terms count against it from their
// admission until they are on chain, and so paid for.
type quota struct {
	total, perSender uint64

	mu     sync.Mutex
	unpaid map[string]*reservation // by digest
}

func newQuota(total, perSender uint64) *quota {
	return &quota{total: total, perSender: perSender, unpaid: map[string]*reservation{}}
}

type reservation struct {
	sender     string
	size, cost uint64
	// expiry is the terms'; until is when they cease to count.
	expiry, until int64
	attempts      int
}

// reserve admits terms at a height, if the submitter's balance covers all that it has reserved.
func (q *quota) reserve(digest []byte, terms types.Terms, params types.Params, height int64, balance math.Int) error {
	r := &reservation{
		sender: terms.Submitter, size: max(terms.PayloadSize, minUnpaid), cost: params.Cost(terms.PayloadSize),
		expiry: terms.ExpiryHeight, until: terms.ExpiryHeight + lapsePenalty*int64(params.BackingBlocks),
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unpaid[string(digest)] != nil {
		return nil
	}
	total, own, owed := r.size, r.size, math.NewIntFromUint64(r.cost)
	if balance.LT(owed) {
		return transfer.Errorf(transfer.CodeNotAssigned,
			"insufficient funds: the fee and the deposit are %dunil, and %s has %sunil", r.cost, r.sender, balance)
	}
	for _, other := range q.unpaid {
		total += other.size
		if other.sender != r.sender {
			continue
		}
		own += other.size
		if other.expiry >= height {
			owed = owed.Add(math.NewIntFromUint64(other.cost))
		}
	}
	switch {
	case balance.LT(owed):
		return transfer.Errorf(transfer.CodeRetry,
			"the balance of %s does not cover all of its payloads that are under way", r.sender)
	case own > q.perSender:
		return transfer.Errorf(transfer.CodeRetry,
			"one submitter may have %s here that has not reached the chain", worker.Size(q.perSender))
	case total > q.total:
		return transfer.Errorf(transfer.CodeRetry, "too much here has not reached the chain")
	}
	q.unpaid[string(digest)] = r
	return nil
}

// attempt counts an upload under admitted terms.
func (q *quota) attempt(digest []byte) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	r := q.unpaid[string(digest)]
	if r == nil {
		// A twin of this upload has just been paid for.
		return transfer.Errorf(transfer.CodeRetry, "these terms have just reached the chain")
	}
	r.attempts++
	if r.attempts > maxAttempts {
		return transfer.Errorf(transfer.CodeNotAssigned, "these terms have had %d uploads", maxAttempts)
	}
	return nil
}

// update releases the terms of the open candidates, and those whose time is up.
func (q *quota) update(height int64, open []types.Candidate) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range open {
		delete(q.unpaid, string(c.Digest))
	}
	maps.DeleteFunc(q.unpaid, func(_ string, r *reservation) bool { return r.until < height })
}
