package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// cachedHeaders is how many MDU headers an open deal keeps, at 5 KiB each.
const cachedHeaders = 64

// replica reads a file from one of its deals.
type replica struct {
	client *Client
	cid    piece.CID
	deal   types.Deal

	opening turn
	opened  atomic.Pointer[openDeal]
	headers [cachedHeaders]struct {
		turn
		index  uint64
		header *mdu.Header
	}
}

// openDeal is what the chain says of a deal, checked against the CID.
type openDeal struct {
	roots   []mdu.Roots
	sources []transfer.Source
	fetcher *transfer.Fetcher
}

// turn is a lock that a waiter can give up on.
type turn chan struct{}

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) release() { <-t }

func newReplica(c *Client, cid piece.CID, deal types.Deal) *replica {
	r := &replica{client: c, cid: cid, deal: deal, opening: make(turn, 1)}
	for i := range r.headers {
		r.headers[i].turn = make(turn, 1)
	}
	return r
}

func (r *replica) read(ctx context.Context, index uint64, dst []byte, offset int) error {
	open, err := r.open(ctx)
	if err != nil {
		return err
	}
	header, err := r.header(ctx, open, index)
	if err == nil {
		err = open.fetcher.Read(ctx, index, header, mduSize(r.cid.Size, index), dst, offset)
	}
	if errors.Is(err, transfer.ErrInconsistent) {
		return r.pinpoint(ctx, open.fetcher, index, header, offset, len(dst), err)
	}
	if _, ok := errors.AsType[*transfer.UnavailableError](err); ok {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return err
}

func (r *replica) open(ctx context.Context) (*openDeal, error) {
	if err := r.opening.take(ctx); err != nil {
		return nil, err
	}
	defer r.opening.release()
	if open := r.opened.Load(); open != nil {
		return open, nil
	}
	roots, err := r.client.committedRoots(ctx, r.deal.Id)
	if err != nil {
		return nil, err
	}
	if err := assemble(roots).Check(r.cid); err != nil {
		return nil, fmt.Errorf("deal %d, as the node has it: %w", r.deal.Id, err)
	}
	sources, err := r.client.sources(ctx, &r.deal)
	if err != nil {
		return nil, err
	}
	open := &openDeal{roots, sources, transfer.NewFetcher(r.client.transfer, r.client.committer, uint64(r.deal.Id), sources)}
	r.opened.Store(open)
	return open, nil
}

func (c *Client) sources(ctx context.Context, deal *types.Deal) ([]transfer.Source, error) {
	if err := checkWidth(deal); err != nil {
		return nil, err
	}
	return transfer.Resolve(ctx, c.node.Nilstore(), transfer.Readers(deal))
}

func (r *replica) header(ctx context.Context, open *openDeal, index uint64) (*mdu.Header, error) {
	entry := &r.headers[index%cachedHeaders]
	if err := entry.take(ctx); err != nil {
		return nil, err
	}
	defer entry.release()
	if entry.header == nil || entry.index != index {
		header, err := open.fetcher.Header(ctx, index, open.roots[index])
		if err != nil {
			return nil, err
		}
		entry.index, entry.header = index, header
	}
	return entry.header, nil
}

// describes reports whether the replica is open on the deal's present providers and endpoints.
func (r *replica) describes(ctx context.Context, deal *types.Deal) bool {
	open := r.opened.Load()
	if open == nil {
		return false
	}
	sources, err := r.client.sources(ctx, deal)
	return err != nil || slices.Equal(sources, open.sources)
}

func (r *replica) faults() []Fault {
	open := r.opened.Load()
	if open == nil {
		return nil
	}
	var faults []Fault
	for _, f := range open.fetcher.Faults() {
		faults = append(faults, Fault{Deal: r.deal.Id, Slot: int(f.Slot), Provider: f.Provider, Endpoint: f.Endpoint, Err: f.Err})
	}
	return faults
}
