package availability

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// holder gets, verifies and stores the worker's pieces and payloads, and hands pieces out.
type holder struct {
	*directory
	*reporter
	signer    signer
	peers     *peers
	store     *store
	voter     *voter
	tasks     *tasks
	encodings encodings
	encoder   *semaphore.Weighted
	// distributions take turns by submitter.
	distributions *throttle.Turns
}

// memberOf returns the validator's place in a candidate's set, or -1.
func (h *holder) memberOf(c *candidate) int { return c.roster.Set.Index(h.signer.Address()) }

// ownEncoding returns the encoding of a payload that the worker has whole.
func (h *holder) ownEncoding(ctx context.Context, c *candidate) (*stripe.Encoding, error) {
	if encoding := h.encodings.get(c.root); encoding != nil {
		return encoding, nil
	}
	if _, err := h.store.Size(payloadKey(c.root)); err != nil {
		return nil, err
	}
	// One at a time, as each uses every core, and others may be waiting for the same.
	if err := h.encoder.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer h.encoder.Release(1)
	if encoding := h.encodings.get(c.root); encoding != nil {
		return encoding, nil
	}
	payload, err := h.store.Get(payloadKey(c.root))
	if err != nil {
		return nil, err
	}
	encoding, err := stripe.Encode(payload, c.roster.Code)
	if err == nil {
		h.encodings.add(encoding)
	}
	return encoding, err
}

// anyEncoding is ownEncoding, or else what from gets out of others. It proves any fraud that it finds.
func (h *holder) anyEncoding(
	ctx context.Context, c *candidate, from func(context.Context, *candidate) (*stripe.Encoding, error),
) (*stripe.Encoding, error) {
	if encoding, err := h.ownEncoding(ctx, c); err == nil {
		return encoding, nil
	}
	encoding, err := from(ctx, c)
	if fraud, ok := errors.AsType[*stripe.FraudError](err); ok {
		if sendErr := h.proveFraud(ctx, c, fraud); sendErr != nil {
			return nil, sendErr
		}
	}
	return encoding, err
}

// handOut sends members their pieces, rebuilding the payload if need be.
func (h *holder) handOut(ctx context.Context, c *candidate, members []int) error {
	if len(members) == 0 {
		return nil
	}
	encoding, err := h.anyEncoding(ctx, c, h.peers.rebuild)
	if err != nil {
		return err
	}
	if err := h.peers.push(ctx, c, encoding, members); err != nil {
		// A validator that is down is not this worker's trouble.
		h.log.Debug("a piece was not delivered", "candidate", c.Id, "err", err)
	}
	return nil
}

// localPiece reads the piece from the disk, or cuts it from a payload that is there.
func (h *holder) localPiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	span := c.roster.Spans[member]
	data, err := h.store.Get(pieceKey(c.root, span))
	if err != nil {
		encoding, err := h.ownEncoding(ctx, c)
		if err != nil {
			return nil, err
		}
		data = encoding.Piece(span)
	}
	return stripe.VerifyPiece(c.root, c.layout, span, data)
}

// remotePiece asks the backers, then the mirrors. Then, if enough shares are attested, it rebuilds
// the payload and passes pieces on to the others who lack theirs.
func (h *holder) remotePiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	piece, err := h.peers.piece(ctx, c, member)
	shares := 0
	for other := range types.Bitfield(c.Attested).All() {
		shares += c.roster.Spans[other].Count
	}
	if err == nil || shares < c.roster.Threshold {
		return piece, err
	}
	encoding, err := h.anyEncoding(ctx, c, h.peers.fetch)
	if err != nil {
		return nil, err
	}
	h.events.WithLabelValues("rebuilt").Inc()
	others := slices.DeleteFunc(c.lacking(), func(other int) bool { return other == member })
	if c.Open && len(others) > 0 {
		h.encodings.add(encoding)
		h.tasks.spawnInTurn(ctx, task{"pass pieces on", c.Id}, h.distributions, c.Terms.Submitter, func() error {
			return h.handOut(ctx, c, others)
		})
	}
	span := c.roster.Spans[member]
	return stripe.VerifyPiece(c.root, c.layout, span, encoding.Piece(span))
}

// hold syncs the worker's piece, and only then lets it be attested.
func (h *holder) hold(c *candidate, member int, piece *stripe.Piece) error {
	err := h.store.keep(c.root, c.Height, pieceKey(c.root, c.roster.Spans[member]), piece.Bytes())
	if h.note(topicDisk, err) != nil {
		return err
	}
	if c.Open && !c.attested(member) {
		h.voter.job(c.Id).held.Store(true)
		h.voter.wake()
	}
	return nil
}

// attestedPiece returns the worker's piece. If the disk has lost that, it is first got and stored again.
func (h *holder) attestedPiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	span := c.roster.Spans[member]
	var piece *stripe.Piece
	data, err := h.store.Get(pieceKey(c.root, span))
	if err == nil {
		piece, err = stripe.VerifyPiece(c.root, c.layout, span, data)
	}
	if err == nil {
		return piece, nil
	}
	h.log.Warn("an attested piece is lost; getting it again", "candidate", c.Id, "err", err)
	if piece, err = h.localPiece(ctx, c, member); err != nil {
		if piece, err = h.remotePiece(ctx, c, member); err != nil {
			return nil, err
		}
	}
	if err := h.hold(c, member, piece); err != nil {
		h.log.Error("cannot store the piece again", "candidate", c.Id, "err", err)
	} else {
		h.events.WithLabelValues("healed").Inc()
	}
	return piece, nil
}

func (h *holder) proveFraud(ctx context.Context, c *candidate, fraud *stripe.FraudError) error {
	h.log.Warn("found a wrong encoding", "candidate", c.Id, "stripe", fraud.Stripe)
	msg := &types.MsgProveFraud{Fisherman: h.signer.Address(), Candidate: c.Id, Proof: fraud.Proof}
	if _, err := h.signer.Send(ctx, msg); err != nil && !errors.Is(err, types.ErrStatus) {
		return fmt.Errorf("prove the fraud: %w", err)
	}
	h.events.WithLabelValues("fraud").Inc()
	return nil
}
