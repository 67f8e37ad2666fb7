package availability

import (
	"context"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// scrub reads every piece that the validator has attested, again and again, and gets those that
// the disk has lost while the other validators still have theirs.
func (w *service) scrub(ctx context.Context) {
	for w.config.ScrubRate > 0 && retry.Pause(ctx, time.Duration(w.config.ScrubInterval)) {
		if err := w.scrubPass(ctx); err != nil && ctx.Err() == nil {
			w.log.Warn("cannot finish checking the store", "err", err)
		}
	}
}

func (w *service) scrubPass(ctx context.Context) error {
	for page := new(query.PageRequest); ; {
		got, err := w.query.Candidates(ctx, &types.QueryCandidatesRequest{Pagination: page})
		if err != nil {
			return err
		}
		for _, record := range got.Candidates {
			if err := w.scrubPiece(ctx, record); ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil {
				w.log.Warn("cannot check or restore a piece", "candidate", record.Id, "err", err)
			}
		}
		if page.Key = got.Pagination.GetNextKey(); len(page.Key) == 0 {
			return nil
		}
	}
}

func (w *service) scrubPiece(ctx context.Context, record types.Candidate) error {
	if !record.Live() {
		return nil
	}
	c, err := w.resolve(ctx, record)
	if err != nil {
		return err
	}
	member := c.roster.Set.Index(w.signer.Address())
	if member < 0 || !c.attested(member) {
		return nil
	}
	span := c.roster.Spans[member]
	defer retry.Pause(ctx, time.Duration(c.layout.PieceSize(span))*time.Second/time.Duration(w.config.ScrubRate))
	if _, err = w.store.Get(pieceKey(c.root, span)); err == nil {
		return nil
	}
	// Its retention may have ended since it was listed.
	if c, err = w.candidate(ctx, c.Id); err == nil && c.Live() {
		_, err = w.attestedPiece(ctx, c, member)
	}
	if chain.IsNotFound(err) {
		return nil
	}
	return err
}

// attestedPiece returns the worker's piece. If the disk has lost that, it is first got and stored again.
func (w *service) attestedPiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	span := c.roster.Spans[member]
	var piece *stripe.Piece
	data, err := w.store.Get(pieceKey(c.root, span))
	if err == nil {
		piece, err = stripe.VerifyPiece(c.root, c.layout, span, data)
	}
	if err == nil {
		return piece, nil
	}
	w.log.Warn("an attested piece is lost; getting it again", "candidate", c.Id, "err", err)
	if piece, err = w.localPiece(ctx, c, member); err != nil {
		if piece, err = w.remotePiece(ctx, c, member); err != nil {
			return nil, err
		}
	}
	if err := w.hold(c, member, piece); err != nil {
		w.log.Error("cannot store the piece again", "candidate", c.Id, "err", err)
	} else {
		w.events.WithLabelValues("healed").Inc()
	}
	return piece, nil
}
