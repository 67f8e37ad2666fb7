package keeper

import (
	"cmp"
	"context"
	"slices"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

func (m msgServer) Challenge(ctx context.Context, msg *types.MsgChallenge) (*types.MsgChallengeResponse, error) {
	s, err := m.begin(ctx, gasChallenge)
	if err != nil {
		return nil, err
	}
	challenger, err := types.CanonicalAddress("the challenger", msg.Challenger)
	if err != nil {
		return nil, err
	}
	c, err := s.candidate(msg.Candidate)
	if err != nil {
		return nil, err
	}
	w, err := s.worker(msg.Validator)
	if err != nil {
		return nil, err
	}
	share, err := s.checkChallenge(&c, &w, msg)
	if err != nil {
		return nil, err
	}
	bond, err := s.challengeBond(&w, cmp.Or(msg.MaxBond, s.rules.ChallengeBond))
	if err != nil {
		return nil, err
	}
	if err := s.take(challenger, bond, "the bond"); err != nil {
		return nil, err
	}
	// The deadline is in blocks, which a halt of the chain does not use up.
	challenge := types.Challenge{
		Candidate: c.Id, Validator: w.Validator, Challenger: challenger, Stripe: msg.Stripe, Share: share,
		Bond: bond, DeadlineHeight: s.height + int64(s.rules.AnswerBlocks),
	}
	if err := s.count(func(n *types.Counters) { n.LastChallenge++; challenge.Id = n.LastChallenge }); err != nil {
		return nil, err
	}
	c.OpenChallenges++
	w.Challenges = append(w.Challenges, challenge.Id)
	if err := s.storeChallenge(challenge); err != nil {
		return nil, err
	}
	if err := s.save(c.Id, &c); err != nil {
		return nil, err
	}
	if err := s.workers.Set(s.ctx, w.Validator, w); err != nil {
		return nil, err
	}
	return &types.MsgChallengeResponse{Id: challenge.Id}, s.ctx.EventManager().EmitTypedEvent(
		&types.EventChallenged{Challenge: challenge})
}

// challengeBond rises with the validator's open challenges. Under a plain limit it could keep all
// challengers out by filling its places itself, from any number of accounts.
func (s step) challengeBond(w *types.Worker, most uint64) (uint64, error) {
	open := len(w.Challenges)
	doublings := max(open+1-types.MaxOpenChallenges, 0)
	if doublings > types.MaxRaisedChallenges {
		return 0, types.ErrBusy.Wrapf("%s has %d challenges to answer", w.Validator, open)
	}
	bond := s.rules.ChallengeBond << doublings
	switch {
	case bond <= most:
		return bond, nil
	case doublings == 0:
		return 0, types.ErrCostTooHigh.Wrapf("the bond is %s, and max_bond allows %d", coins(bond), most)
	default:
		return 0, types.ErrBusy.Wrapf("%s has %d challenges to answer, so one more needs a max_bond of %d",
			w.Validator, open, bond)
	}
}

// checkChallenge returns the index in its stripe of the share that is asked for.
func (s step) checkChallenge(c *types.Candidate, w *types.Worker, msg *types.MsgChallenge) (uint32, error) {
	l, allotment, err := s.layout(c)
	if err != nil {
		return 0, err
	}
	member := s.known[c.Terms.Set].Index(w.Validator)
	switch {
	case c.Status != types.StatusAvailable:
		return 0, types.ErrStatus.Wrapf("candidate %d is %s", c.Id, c.Status.Word())
	case s.height > c.RetainHeight:
		return 0, types.ErrStatus.Wrapf("the retention of candidate %d ended at height %d", c.Id, c.RetainHeight)
	case !types.Bitfield(c.Attested).Has(member):
		return 0, types.ErrInvalid.Wrapf("%s has not attested candidate %d", w.Validator, c.Id)
	case c.Id < w.SilencePaidBelow:
		return 0, types.ErrStatus.Wrapf("%s has been slashed for its pieces of all candidates below %d",
			w.Validator, w.SilencePaidBelow)
	}
	span := allotment.Spans[member]
	if msg.Stripe >= uint32(l.Stripes()) || msg.Share >= uint32(span.Count) {
		return 0, types.ErrInvalid.Wrapf("%s holds %d shares of each of %d stripes, both counted from 0",
			w.Validator, span.Count, l.Stripes())
	}
	return uint32(span.First) + msg.Share, nil
}

func (s step) storeChallenge(c types.Challenge) error {
	if err := s.challenges.Set(s.ctx, c.Id, c); err != nil {
		return err
	}
	return s.indexes.Set(s.ctx, timer(queueChallenges, c.DeadlineHeight, c.Id))
}

func (m msgServer) Answer(ctx context.Context, msg *types.MsgAnswer) (*types.MsgAnswerResponse, error) {
	s, err := m.begin(ctx, gasAnswer+uint64(len(msg.Proof)))
	if err != nil {
		return nil, err
	}
	if open, err := s.challenges.Has(s.ctx, msg.Challenge); err != nil || !open {
		return &types.MsgAnswerResponse{}, err
	}
	challenge, c, err := s.challenge(msg.Challenge)
	if err != nil {
		return nil, err
	}
	l, _, err := s.layout(&c)
	if err != nil {
		return nil, err
	}
	err = stripe.VerifyShare(c.Terms.ErasureRoot(), l, int(challenge.Stripe), int(challenge.Share), msg.Proof)
	if err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	w, err := s.worker(challenge.Validator)
	if err != nil {
		return nil, err
	}
	// The worker's key has paid for the answer, and must not be drained by challenges. It gets only
	// half, so that a validator cannot fill its own places for free.
	key, half := sdk.AccAddress((&secp256k1.PubKey{Key: w.Key}).Address()), challenge.Bond/2
	if err := s.pay(key.String(), half); err != nil {
		return nil, err
	}
	if err := s.payStakers(challenge.Bond - half); err != nil {
		return nil, err
	}
	return &types.MsgAnswerResponse{}, s.closeChallenge(challenge, &c, true)
}

func (s step) challenge(id uint64) (challenge types.Challenge, c types.Candidate, err error) {
	if challenge, err = s.challenges.Get(s.ctx, id); err == nil {
		c, err = s.candidate(challenge.Candidate)
	}
	return challenge, c, err
}

// expireChallenge slashes the attester, unless fraud has freed it from keeping its piece.
func (s step) expireChallenge(id uint64) error {
	challenge, c, err := s.challenge(id)
	if err != nil {
		return err
	}
	set, err := s.set(c.Terms.Set)
	if err == nil && c.Status == types.StatusAvailable {
		err = s.punish(&c, set.Members[set.Index(challenge.Validator)], silence)
	}
	if err != nil {
		return err
	}
	if err := s.pay(challenge.Challenger, challenge.Bond); err != nil {
		return err
	}
	return s.closeChallenge(challenge, &c, false)
}

func (s step) closeChallenge(challenge types.Challenge, c *types.Candidate, answered bool) error {
	c.OpenChallenges--
	if err := s.challenges.Remove(s.ctx, challenge.Id); err != nil {
		return err
	}
	if err := s.indexes.Remove(s.ctx, timer(queueChallenges, challenge.DeadlineHeight, challenge.Id)); err != nil {
		return err
	}
	if err := s.save(c.Id, c); err != nil {
		return err
	}
	if err := s.updateWorker(challenge.Validator, func(w *types.Worker) {
		w.Challenges = slices.DeleteFunc(w.Challenges, func(id uint64) bool { return id == challenge.Id })
	}); err != nil {
		return err
	}
	return s.ctx.EventManager().EmitTypedEvent(&types.EventChallengeClosed{Id: challenge.Id, Answered: answered})
}

func (m msgServer) ProveFraud(ctx context.Context, msg *types.MsgProveFraud) (*types.MsgProveFraudResponse, error) {
	s, err := m.begin(ctx, gasProveFraud)
	if err != nil {
		return nil, err
	}
	c, err := s.candidate(msg.Candidate)
	if err != nil || c.Status == types.StatusInvalid {
		return &types.MsgProveFraudResponse{}, err
	}
	if !c.Live() {
		return nil, types.ErrStatus.Wrapf("candidate %d is %s", c.Id, c.Status.Word())
	}
	l, _, err := s.layout(&c)
	if err != nil {
		return nil, err
	}
	if err := stripe.VerifyFraud(c.Terms.ErasureRoot(), l, msg.Proof); err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	// Half, so that a submitter who reports itself still loses.
	reward, rest := c.Deposit/2, c.Deposit-c.Deposit/2
	c.Deposit = 0
	if err := s.decide(&c, types.StatusInvalid); err != nil {
		return nil, err
	}
	if err := s.pay(msg.Fisherman, reward); err != nil {
		return nil, err
	}
	if err := s.payStakers(rest); err != nil {
		return nil, err
	}
	return &types.MsgProveFraudResponse{}, s.save(c.Id, &c)
}
