package keeper

import (
	"context"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

func (m msgServer) Submit(ctx context.Context, msg *types.MsgSubmit) (*types.MsgSubmitResponse, error) {
	s, err := m.begin(ctx, gasSubmit+gasPerBacking*uint64(len(msg.Backings)))
	if err != nil {
		return nil, err
	}
	terms := msg.Terms
	if err := terms.Validate(); err != nil {
		return nil, err
	}
	if sender, _ := types.CanonicalAddress("the submitter", msg.Submitter); sender != terms.Submitter {
		return nil, types.ErrUnauthorized.Wrapf("the terms are those of %s", terms.Submitter)
	}
	c := types.Candidate{Terms: terms, Digest: terms.Digest(s.ctx.ChainID())}
	if ids, err := s.find(indexDigest, c.Digest, 1); err != nil {
		return nil, err
	} else if len(ids) > 0 {
		return &types.MsgSubmitResponse{Id: ids[0]}, nil
	}
	n, err := s.counters.Get(s.ctx)
	if err != nil {
		return nil, err
	}
	set, err := s.set(terms.Set)
	if err != nil {
		return nil, err
	}
	if err := terms.CheckHeights(s.rules, set, set.Id == n.LastSet, s.height); err != nil {
		return nil, err
	}
	if c.Backers, err = s.checkBackings(set, &c, msg.Backings); err != nil {
		return nil, err
	}
	if err := s.checkRoom(n, terms); err != nil {
		return nil, err
	}
	cost := s.rules.Cost(terms.PayloadSize)
	if cost > terms.MaxCost {
		return nil, types.ErrCostTooHigh.Wrapf("the fee and the deposit are %s, and the terms allow %d",
			coins(cost), terms.MaxCost)
	}
	if err := s.take(terms.Submitter, cost, "the fee and the deposit"); err != nil {
		return nil, err
	}

	c.Id, c.Status, c.Open = n.LastCandidate+1, types.StatusPending, true
	c.Fee, c.Deposit = s.rules.Fee(terms.PayloadSize), s.rules.Deposit
	c.Height, c.StakeHeight = s.height, max(set.FromHeight, terms.Height-terms.Height%int64(s.rules.RotationBlocks), 1)
	c.ClaimHeight, c.CloseHeight = s.height+int64(s.rules.GraceBlocks), s.height+int64(s.rules.TimeoutBlocks)
	if err := s.count(func(n *types.Counters) { n.LastCandidate = c.Id }); err != nil {
		return nil, err
	}
	if err := s.save(c.Id, &c); err != nil {
		return nil, err
	}
	return &types.MsgSubmitResponse{Id: c.Id}, s.announce(&c)
}

// checkRoom keeps honest backers from being asked for more than they can hand out in time. A submitter
// that has some of that room may not end up with more than was free, so none can take all of it.
func (s step) checkRoom(n types.Counters, terms types.Terms) error {
	used, wanted := load{n.OpenCandidates, n.PendingBytes}, load{1, terms.PayloadSize}
	limit := load{types.MaxOpenCandidates, s.rules.MaxPendingBytes}
	if !limit.holds(used, wanted) {
		return types.ErrBusy.Wrapf("%d candidates are open and %d bytes pending", used.open, used.bytes)
	}
	// While half is free, it does not matter whose the rest is.
	if limit.holds(used, used, wanted) {
		return nil
	}
	own, err := s.loadOfSubmitter(terms.Submitter)
	if err != nil {
		return err
	}
	if own.bytes == 0 {
		// Its first payload needs only to fit, however large it is.
		wanted.bytes = 0
	}
	if !limit.holds(used, own, wanted) {
		return types.ErrBusy.Wrapf("%s has %d candidates open and %d bytes pending, and the rest is kept for others",
			terms.Submitter, own.open, own.bytes)
	}
	return nil
}

// loadOfSubmitter reads at most MaxOpenCandidates records. Every pending candidate is open.
func (s step) loadOfSubmitter(submitter string) (own load, _ error) {
	ids, err := s.find(indexOpen, nil, types.MaxOpenCandidates)
	if err != nil {
		return own, err
	}
	for _, id := range ids {
		c, err := s.candidate(id)
		if err != nil {
			return own, err
		}
		if c.Terms.Submitter == submitter {
			own = own.plus(loadOf(&c))
		}
	}
	return own, nil
}

// checkBackings returns the signers, who must be a majority of one group.
func (s step) checkBackings(set *types.Set, c *types.Candidate, backings []types.Backing) (signers []uint32, _ error) {
	for i, b := range backings {
		if i > 0 && b.Member <= signers[i-1] {
			return nil, types.ErrNotBacked.Wrap("the backers must be distinct and in ascending order")
		}
		signers = append(signers, b.Member)
	}
	if !slices.ContainsFunc(set.Groups(s.rules, c.Terms.Height), func(group []uint32) bool {
		return len(signers) >= types.Majority(group) &&
			!slices.ContainsFunc(signers, func(i uint32) bool { return !slices.Contains(group, i) })
	}) {
		return nil, types.ErrNotBacked.Wrapf("the signers are not a majority of a group on call at height %d",
			c.Terms.Height)
	}
	for _, b := range backings {
		if member := set.Members[b.Member]; !member.Backs(c.Digest, b.Signature) {
			return nil, types.ErrNotBacked.Wrapf("%s has not signed these terms", member.Validator)
		}
	}
	return signers, nil
}
