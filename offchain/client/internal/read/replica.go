package read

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
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An open deal keeps that many MDU headers, at 5 KiB each, and windows of roots, at 4 KiB.
const cachedHeaders, cachedWindows = 64, 64

// askAgain is the pause before a node that has not answered is asked again.
const askAgain = 200 * time.Millisecond

// replica reads a file from one of its deals.
type replica struct {
	opener *Opener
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
	fetcher Fetcher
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

func newReplica(o *Opener, cid piece.CID, deal types.Deal) *replica {
	r := &replica{opener: o, cid: cid, deal: deal, opening: make(turn, 1)}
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
	header, err := r.header(ctx, index, roots, mdu.Slot(first%mdu.DataSlots))
	if err == nil {
		err = open.fetcher.Read(ctx, index, header, mduSize(r.cid.Size, index), dst, offset)
	}
	if errors.Is(err, transfer.ErrInconsistent) {
		firstRow, endRow := offset/mdu.RowUserBytes, (offset+len(dst)+mdu.RowUserBytes-1)/mdu.RowUserBytes
		if blob, b := open.fetcher.Contradiction(ctx, index, header, firstRow, endRow); blob != nil {
			return r.opener.Mismatch(r.deal.Id, index, b)
		}
		return err
	}
	if _, ok := errors.AsType[*transfer.UnavailableError](err); ok {
		return fmt.Errorf("%w: %w", fault.ErrUnavailable, err)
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
	for start := time.Now(); errors.Is(err, chain.ErrUnreachable) && r.opened.Load() != nil; {
		if time.Since(start) >= chainview.NodeOutage || !retry.Pause(ctx, askAgain) {
			break
		}
		window, endpoints, err = r.window(ctx, index)
	}
	if err != nil {
		return mdu.Roots{}, err
	}
	if r.opened.Load() == nil {
		sources, err := r.opener.Chain.Sources(ctx, &r.deal, endpoints...)
		if err != nil {
			return mdu.Roots{}, err
		}
		r.open(sources)
	}
	r.windows.Add(index/mdu.WindowSize, window)
	return window[index%mdu.WindowSize], nil
}

func (r *replica) open(sources []transfer.Source) {
	r.opened.Store(&openDeal{sources, r.opener.NewFetcher(r.deal.Id, sources)})
}

// window takes one query, however large the file is.
func (r *replica) window(ctx context.Context, index uint64) ([]mdu.Roots, []types.ProviderEndpoint, error) {
	response, err := r.opener.Chain.Window(ctx, r.deal.Id, index)
	switch {
	case errors.Is(err, sdkerrors.ErrUnknownRequest):
		window, err := r.windowFromList(ctx, index)
		return window, nil, err
	case chain.IsNotFound(err):
		return nil, nil, fmt.Errorf("%w holds %s: deal %d has ended", fault.ErrNotFound, r.cid, r.deal.Id)
	case err != nil:
		return nil, nil, err
	}
	window, pieces := make([]mdu.Roots, len(response.Mdus)), make([]piece.Node, len(response.Mdus))
	for i, record := range response.Mdus {
		if window[i], err = record.Roots(); err != nil {
			return nil, nil, err
		}
		pieces[i] = window[i].Piece
	}
	path := make([]piece.Node, len(response.Path))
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
	roots, err := r.opener.Chain.AllRoots(ctx, r.deal.Id)
	if err != nil {
		return nil, err
	}
	if err := checkRoots(r.cid, roots); err != nil {
		return nil, fmt.Errorf("deal %d, as the node has it: %w", r.deal.Id, err)
	}
	roots = roots[index-index%mdu.WindowSize:]
	return slices.Clone(roots[:min(len(roots), mdu.WindowSize)]), nil
}

// checkRoots returns mdu.ErrWrongCID unless the roots are all those of the CID.
func checkRoots(cid piece.CID, roots []mdu.Roots) error {
	var assembly mdu.Assembly
	for _, r := range roots {
		assembly.Append(r.Piece)
	}
	return assembly.Check(cid)
}

func (r *replica) header(ctx context.Context, index uint64, roots mdu.Roots, first mdu.Slot) (*mdu.Header, error) {
	entry := &r.headers[index%cachedHeaders]
	if err := entry.take(ctx); err != nil {
		return nil, err
	}
	defer entry.release()
	if entry.header == nil || entry.index != index {
		header, err := r.opened.Load().fetcher.HeaderFrom(ctx, index, roots, first)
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
	sources, err := r.opener.Chain.Sources(ctx, deal)
	return err != nil || slices.Equal(sources, open.sources)
}

func (r *replica) faults() []fault.Fault {
	open := r.opened.Load()
	if open == nil {
		return nil
	}
	var faults []fault.Fault
	for _, f := range open.fetcher.Faults() {
		one := fault.Fault{Deal: r.deal.Id, Slot: int(f.Slot), Provider: f.Provider, Endpoint: f.Endpoint, Err: f.Err}
		faults = append(faults, one)
	}
	return faults
}
