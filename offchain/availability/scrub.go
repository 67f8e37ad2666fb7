package availability

import (
	"context"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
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
	for key := []byte(nil); ; {
		records, next, err := w.node.candidates(ctx, key)
		if err != nil {
			return err
		}
		for _, record := range records {
			err := w.scrubPiece(ctx, record)
			if ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil {
				w.log.Warn("cannot check or restore a piece", "candidate", record.Id, "err", err)
			}
		}
		if len(next) == 0 {
			return nil
		}
		key = next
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
	member := w.memberOf(c)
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
