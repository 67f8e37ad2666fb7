package availability

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

const blocksPerSweep = 20

// collector deletes what the chain no longer needs. Only one collect runs at a time.
type collector struct {
	*holder
	// neededUntil has, for a root, the height until which there is no need to ask the chain again.
	neededUntil map[Root]int64
}

// collect gives back the disk of roots that have no live candidate. Any doubt deletes nothing.
func (w *collector) collect(ctx context.Context, height int64) error {
	roots, err := w.store.roots()
	if err != nil || len(roots) == 0 {
		return err
	}
	if status, err := w.node.Status(ctx); err != nil {
		return err
	} else if status.ChainID != w.node.ChainID() {
		return fmt.Errorf("the node is now on chain %q", status.ChainID)
	} else if status.CatchingUp {
		return nil
	}
	for _, root := range roots {
		if err = w.sweep(ctx, root, height); err != nil {
			break
		}
	}
	// On a full disk, this makes room for the next deletions.
	_, collectErr := w.store.Collect(ctx)
	return errors.Join(err, collectErr)
}

// sweep deletes a root's data, or notes until when it is needed.
func (w *collector) sweep(ctx context.Context, root Root, height int64) error {
	if w.neededUntil[root] >= height {
		return nil
	}
	records, err := w.node.withRoot(chain.AtHeight(ctx, height), root)
	if err != nil {
		return err
	}
	var until int64
	for _, c := range records {
		if c.Status == types.StatusAvailable {
			until = max(until, c.RetainHeight, height)
		} else if c.Live() {
			until = max(until, height)
		}
	}
	if until == 0 {
		if until, err = w.store.drop(root, height); err != nil {
			return err
		}
	}
	w.neededUntil[root] = until
	if until == 0 {
		delete(w.neededUntil, root)
		w.events.WithLabelValues("collected").Inc()
	}
	return nil
}
