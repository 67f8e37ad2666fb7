package simulation

import (
	"bytes"
	"errors"
	"math/rand"
	"slices"

	"github.com/cosmos/gogoproto/proto"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/harness/stripetest"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// A payload depends only on its size, which also decides its fate.
const (
	fates    = 16
	forged   = 4
	withheld = 8
)

var availabilityOperations = []operation{
	{40, &datypes.MsgRegister{}, true, registerWorkers},
	{120, &datypes.MsgSubmit{}, false, submitPayload},
	{120, &datypes.MsgAttest{}, false, voteOn(false, func(validator string, c *datypes.Candidate) sdk.Msg {
		return &datypes.MsgAttest{Validator: validator, First: c.Id, Bitfield: []byte{1}}
	})},
	{40, &datypes.MsgClaim{}, false, voteOn(true, func(validator string, c *datypes.Candidate) sdk.Msg {
		return &datypes.MsgClaim{Validator: validator, First: c.Id, Bitfield: []byte{1}}
	})},
	{40, &datypes.MsgChallenge{}, true, challengeAttester},
	{40, &datypes.MsgAnswer{}, false, answerChallenge},
	{60, &datypes.MsgProveFraud{}, false, proveFraud},
	{40, &datypes.MsgWithdraw{}, true, func(w *world) []sdk.Msg {
		return one(&datypes.MsgWithdraw{Validator: pick(w, w.currentSet().Set.Members).Validator})
	}},
}

func availabilityGenesis(r *rand.Rand) proto.Message {
	g := datypes.DefaultGenesis()
	p := &g.Params
	p.RotationBlocks, p.BackingBlocks, p.GraceBlocks, p.AnswerBlocks = uint32(1+r.Intn(5)), 10, 10, 10
	p.TimeoutBlocks, p.RetentionBlocks = uint32(20+r.Intn(5)), uint32(10+r.Intn(5))
	p.BaseFee, p.Deposit, p.ChallengeBond = uint64(1000+r.Intn(1000)), uint64(r.Intn(10_000)), uint64(1+r.Intn(1000))
	return g
}

func availabilityProposal(w *world, authority string) sdk.Msg {
	p := must(w.availability.Params(w.ctx, &datypes.QueryParamsRequest{})).Params
	p.Backers = uint32(1 + w.Intn(datypes.MaxBackers))
	p.FeePerKib, p.RotationBlocks = uint64(w.Intn(100)), uint32(1+w.Intn(5))
	return &datypes.MsgUpdateParams{Authority: authority, Params: p}
}

// currentSet has no members before the first block that has validators.
func (w *world) currentSet() *datypes.QuerySetResponse {
	current, _ := w.availability.Set(w.ctx, &datypes.QuerySetRequest{})
	return current
}

func (w *world) setOf(c *datypes.Candidate) *datypes.QuerySetResponse {
	return must(w.availability.Set(w.ctx, &datypes.QuerySetRequest{Id: c.Terms.Set}))
}

// candidate returns a recent one that is as wanted, or nil.
func (w *world) candidate(wanted func(*datypes.Candidate) bool) *datypes.Candidate {
	newest := &datypes.QueryCandidatesRequest{Pagination: &query.PageRequest{Reverse: true}}
	all := must(w.availability.Candidates(w.ctx, newest)).Candidates
	all = slices.DeleteFunc(all, func(c datypes.Candidate) bool { return !wanted(&c) })
	if len(all) == 0 {
		return nil
	}
	return new(pick(w, all))
}

func code(set *datypes.Set, size uint64) (stripetest.Coded, []stripe.Span) {
	allotment := must(set.Allotment())
	coded := must(stripetest.New(bytes.Repeat([]byte{byte(size)}, int(size)), int(size), allotment.Code))
	if size%fates == forged {
		shares := coded.Shares[0]
		shares[len(shares)-1][coded.Layout.ShareSize()-1] ^= 1
	}
	return coded, allotment.Spans
}

func (w *world) pieces(c *datypes.Candidate) (pieces []*stripe.Piece) {
	coded, spans := code(&w.setOf(c).Set, c.Terms.PayloadSize)
	for _, span := range spans {
		pieces = append(pieces, must(stripe.VerifyPiece(c.Terms.ErasureRoot(), coded.Layout, span, coded.Piece(span))))
	}
	return pieces
}

// registerWorkers gives validators their operators' own keys to back with.
func registerWorkers(w *world) (msgs []sdk.Msg) {
	for _, m := range w.currentSet().Set.Members {
		if len(m.Key) == 0 || w.Intn(20) == 0 {
			msgs = append(msgs, &datypes.MsgRegister{
				Validator: m.Validator, Endpoint: "https://worker.example", Key: w.account(m.Validator).PubKey.Bytes(),
			})
		}
	}
	return msgs
}

func submitPayload(w *world) []sdk.Msg {
	current, size := w.currentSet(), uint64(fates*(1+w.Intn(200)))
	if len(current.Set.Members) == 0 {
		return nil
	}
	// Fates come in turn, so that even a short run has each.
	request := &datypes.QueryDutiesRequest{Validator: current.Set.Members[0].Validator}
	size += must(w.availability.Duties(w.ctx, request)).LastCandidate % fates
	group := pick(w, current.Set.Groups(current.Params, current.Height))
	if group == nil {
		return nil
	}
	coded, _ := code(&current.Set, size)
	root, submitter := coded.Root(), w.anyone()
	msg := &datypes.MsgSubmit{Submitter: submitter, Terms: datypes.Terms{
		Submitter: submitter, Root: root[:], PayloadSize: size, Set: current.Set.Id,
		Height: current.Height, ExpiryHeight: current.Height + int64(current.Params.BackingBlocks),
		MaxCost: current.Params.Cost(size),
	}}
	for _, i := range group[:datypes.Majority(group)] {
		member := current.Set.Members[i]
		signature := must(
			w.account(member.Validator).PrivKey.Sign(member.BackingBytes(msg.Terms.Digest(w.ctx.ChainID()))))
		msg.Backings = append(msg.Backings, datypes.Backing{Member: i, Signature: signature})
	}
	return one(msg)
}

// voteOn has most workers vote on an open candidate that is, or is not, withheld.
func voteOn(ofWithheld bool, vote func(validator string, c *datypes.Candidate) sdk.Msg) func(*world) []sdk.Msg {
	return func(w *world) (msgs []sdk.Msg) {
		c := w.candidate(func(c *datypes.Candidate) bool {
			return c.Status == datypes.StatusPending && (c.Terms.PayloadSize%fates == withheld) == ofWithheld
		})
		if c == nil {
			return nil
		}
		set := w.setOf(c)
		for i, member := range set.Set.Members {
			if set.Endpoints[i] != "" && w.Intn(8) > 0 {
				msgs = append(msgs, vote(member.Validator, c))
			}
		}
		return msgs
	}
}

func challengeAttester(w *world) []sdk.Msg {
	c := w.candidate(func(c *datypes.Candidate) bool { return c.Status == datypes.StatusAvailable })
	if c == nil {
		return nil
	}
	return one(&datypes.MsgChallenge{
		Challenger: w.anyone(), Candidate: c.Id, Validator: pick(w, w.setOf(c).Set.Members).Validator,
	})
}

func answerChallenge(w *world) []sdk.Msg {
	asked := pick(w, must(w.availability.Challenges(w.ctx, &datypes.QueryChallengesRequest{})).Challenges)
	if asked.Id == 0 {
		return nil
	}
	c := &must(w.availability.Candidate(w.ctx, &datypes.QueryCandidateRequest{Id: asked.Candidate})).Candidate
	held := w.pieces(c)[w.setOf(c).Set.Index(asked.Validator)]
	return one(&datypes.MsgAnswer{
		Sender: w.anyone(), Challenge: asked.Id, Proof: must(held.ProveShare(int(asked.Stripe), int(asked.Share))),
	})
}

func proveFraud(w *world) []sdk.Msg {
	c := w.candidate(func(c *datypes.Candidate) bool { return c.Live() && c.Terms.PayloadSize%fates == forged })
	if c == nil {
		return nil
	}
	// With no parity, a changed byte may be just another payload.
	_, err := stripe.Rebuild(w.pieces(c))
	if fraud, ok := errors.AsType[*stripe.FraudError](err); ok {
		return one(&datypes.MsgProveFraud{Fisherman: w.anyone(), Candidate: c.Id, Proof: fraud.Proof})
	}
	return nil
}
