package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An open deal keeps that many MDU headers, at 5 KiB each, and windows of roots, at 4 KiB.
const cachedHeaders, cachedWindows = 64, 64

// replica reads a file from one of its deals.
type replica struct {
	client *Client
	cid    piece.CID
	deal   types.Deal

	opening turn
	opened  atomic.Pointer[openDeal]
	// windows has the roots around the MDUs read last.
	windows *lru.Cache[uint64, []mdu.Roots]
	headers [cachedHeaders]struct {
		turn
		index  uint64
		header *mdu.Header
	}
}

// openDeal is where a deal's shards are.
type openDeal struct {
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
	r.windows, _ = lru.New[uint64, []mdu.Roots](cachedWindows) // fails only for a size below 1
	for i := range r.headers {
		r.headers[i].turn = make(turn, 1)
	}
	return r
}

func (r *replica) read(ctx context.Context, index uint64, dst []byte, offset int) error {
	roots, err := r.roots(ctx, index)
	if err != nil {
		return err
	}
	open, first := r.opened.Load(), index
	if len(dst) < mdu.RowUserBytes {
		first = uint64(offset / mdu.BlobUserBytes)
	}
	header, err := r.header(ctx, open, index, roots, mdu.Slot(first%mdu.DataSlots))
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

// roots returns an MDU's roots, checked against the CID. The first call that succeeds opens the deal.
func (r *replica) roots(ctx context.Context, index uint64) (mdu.Roots, error) {
	if window, found := r.windows.Get(index / mdu.WindowSize); found {
		return window[index%mdu.WindowSize], nil
	}
	if err := r.opening.take(ctx); err != nil {
		return mdu.Roots{}, err
	}
	defer r.opening.release()
	if window, found := r.windows.Get(index / mdu.WindowSize); found {
		return window[index%mdu.WindowSize], nil
	}
	window, endpoints, err := r.window(ctx, index)
	// A download that is under way outlasts a restart of the node.
	for start := time.Now(); errors.Is(err, chain.ErrUnreachable) && r.opened.Load() != nil && time.Since(start) < nodeOutage && retry.Pause(ctx, checkInterval); {
		window, endpoints, err = r.window(ctx, index)
	}
	if err != nil {
		return mdu.Roots{}, err
	}
	if r.opened.Load() == nil {
		sources, err := r.client.sources(ctx, &r.deal, endpoints...)
		if err != nil {
			return mdu.Roots{}, err
		}
		r.opened.Store(&openDeal{sources, transfer.NewFetcher(r.client.transfer, r.client.committer, uint64(r.deal.Id), sources)})
	}
	r.windows.Add(index/mdu.WindowSize, window)
	return window[index%mdu.WindowSize], nil
}

// window takes one query, however large the file is.
func (r *replica) window(ctx context.Context, index uint64) ([]mdu.Roots, []types.ProviderEndpoint, error) {
	response, err := r.client.node.Nilstore().Window(ctx, &types.QueryWindowRequest{DealId: uint64(r.deal.Id), Index: index})
	switch {
	case errors.Is(err, sdkerrors.ErrUnknownRequest):
		window, err := r.windowFromList(ctx, index)
		return window, nil, err
	case chain.IsNotFound(err):
		return nil, nil, fmt.Errorf("%w holds %s: deal %d has ended", ErrNotFound, r.cid, r.deal.Id)
	case err != nil:
		return nil, nil, err
	}
	window, pieces, path := make([]mdu.Roots, len(response.Mdus)), make([]piece.Node, len(response.Mdus)), make([]piece.Node, len(response.Path))
	for i, record := range response.Mdus {
		if window[i], err = record.Roots(); err != nil {
			return nil, nil, err
		}
		pieces[i] = window[i].Piece
	}
	for i, node := range response.Path {
		copy(path[i][:], node)
	}
	if err := mdu.CheckWindow(r.cid, index, pieces, path); err != nil {
		return nil, nil, fmt.Errorf("deal %d, as the node has it: %w", r.deal.Id, err)
	}
	return window, response.Endpoints, nil
}

// windowFromList reads all of the deal's roots, for a node that has yet to be upgraded.
func (r *replica) windowFromList(ctx context.Context, index uint64) ([]mdu.Roots, error) {
	roots, err := r.client.committedRoots(ctx, r.deal.Id)
	if err != nil {
		return nil, err
	}
	if err := assemble(roots).Check(r.cid); err != nil {
		return nil, fmt.Errorf("deal %d, as the node has it: %w", r.deal.Id, err)
	}
	roots = roots[index-index%mdu.WindowSize:]
	return slices.Clone(roots[:min(len(roots), mdu.WindowSize)]), nil
}

func (c *Client) sources(ctx context.Context, deal *types.Deal, known ...types.ProviderEndpoint) ([]transfer.Source, error) {
	if err := checkWidth(deal); err != nil {
		return nil, err
	}
	return transfer.Resolve(ctx, c.node.Nilstore(), transfer.Readers(deal), known...)
}

func (r *replica) header(ctx context.Context, open *openDeal, index uint64, roots mdu.Roots, first mdu.Slot) (*mdu.Header, error) {
	entry := &r.headers[index%cachedHeaders]
	if err := entry.take(ctx); err != nil {
		return nil, err
	}
	defer entry.release()
	if entry.header == nil || entry.index != index {
		header, err := open.fetcher.HeaderFrom(ctx, index, roots, first)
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
