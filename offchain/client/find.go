package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Find calls use with each copy of a file in turn, until it returns nil or an
// error for which the copy is not to blame. It tries the file's own deals, then
// the places that the chain has recorded, and then those that providers name. A
// copy in an aggregate has been checked against the CID as a whole. All the copies
// of one call have the same CID.
//
// A v1 CID fixes no size, and other files can be made to have it. For one, Find
// looks at all the copies first, and returns ErrAmbiguous unless they agree.
func (c *Client) Find(ctx context.Context, name piece.Name, use func(*Copy) error) error {
	return c.unambiguous(ctx, name, use, func(use func(*Copy) error) error { return c.find(ctx, name, use) })
}

func (c *Client) find(ctx context.Context, name piece.Name, use func(*Copy) error) error {
	s := c.newSearch(name, use)
	own, absent := c.Open(ctx, name)
	switch empty := (piece.CID{Root: piece.Zero(piece.Height(0))}); {
	case absent == nil:
		s.offer(ctx, &Copy{cid: own.cid, deal: own})
		absent = aggregate.ErrFalseEntry // It matters only if use has passed over this copy.
	case !errors.Is(absent, ErrNotFound):
		s.note(ctx, absent)
	case name.Matches(empty):
		return use(&Copy{cid: empty, data: []byte{}})
	}
	for _, source := range []func(context.Context) error{s.tryInclusions, s.askProviders} {
		if s.over {
			break
		}
		if err := source(ctx); err != nil && !s.over {
			return append(s.failures, err)
		}
	}
	return s.outcome(absent)
}

// FindByReceipt is Find for a file that lies where a receipt says. It asks no provider where that is.
func (c *Client) FindByReceipt(ctx context.Context, receipt folder.Receipt, use func(*Copy) error) error {
	segment, err := receipt.Verify()
	if err != nil {
		return err
	}
	deal, err := c.Open(ctx, receipt.DealCID.Name())
	if err != nil {
		return err
	}
	s := c.newSearch(receipt.CID.Name(), use)
	s.tryIn(ctx, deal, s.name, aggregate.Entry{Root: receipt.CID.Root, Offset: segment.Offset, Size: aggregate.PaddedSize(receipt.CID.Size)})
	return s.outcome(fmt.Errorf("%w: %s is not where it says", folder.ErrInvalidReceipt, receipt.CID))
}

// FindIn is Find for a file in one aggregate, whose own index says where. It asks no provider that.
func (c *Client) FindIn(ctx context.Context, name, holder piece.Name, use func(*Copy) error) error {
	return c.unambiguous(ctx, name, use, func(use func(*Copy) error) error { return c.findIn(ctx, name, holder, use) })
}

func (c *Client) findIn(ctx context.Context, name, holder piece.Name, use func(*Copy) error) error {
	deal, err := c.Open(ctx, holder)
	if err != nil {
		return err
	}
	s, tried := c.newSearch(name, use), map[aggregate.Layout]bool{}
	for _, r := range deal.current() {
		layout := r.deal.Layout.Parse()
		if s.over || tried[layout] || layout.Validate(deal.cid) != nil {
			continue
		}
		tried[layout] = true
		index, err := aggregate.ReadIndex(readerAt{ctx, deal}, deal.cid.Size, layout)
		if err != nil {
			return err
		}
		for _, entry := range index.Find(name) {
			if !s.over {
				s.tryIn(ctx, deal, name, entry)
			}
		}
	}
	return s.outcome(fmt.Errorf("%w of %s holds %s", ErrNotFound, holder, name))
}

func (c *Client) newSearch(name piece.Name, use func(*Copy) error) *search {
	return &search{Client: c, name: name, use: use, deals: map[types.DealID]*File{}, tried: map[attempt]bool{}}
}

// outcome is the search's result, which is absent if it has come upon no copy.
func (s *search) outcome(absent error) error {
	switch {
	case s.over:
		return s.result
	case s.silent > maxStragglers || s.unasked > 0:
		return inconclusiveError{s.failure(absent)}
	default:
		return s.failure(absent)
	}
}

func (s *search) failure(absent error) error {
	switch {
	case len(s.failures) > 0:
		return s.failures
	case s.silent > 0:
		return fmt.Errorf("%w; %d of %d providers could not say whether an aggregate does: %w", absent, s.silent, s.asked, s.silence)
	case s.unasked > 0:
		return fmt.Errorf("%w; only the %d largest providers were asked about aggregates, so give the file's receipt or its aggregate", absent, s.asked)
	}
	if unknown, ok := errors.AsType[unknownError](absent); ok && s.asked > 0 {
		return unknown.unlisted()
	}
	return absent
}

// search is one Find.
type search struct {
	*Client
	name piece.Name
	use  func(*Copy) error

	// deals has nil for one that cannot be read.
	deals map[types.DealID]*File
	tried map[attempt]bool

	// offered is set once a copy has been found, and over once result is final.
	offered  bool
	over     bool
	result   error
	failures failures
	tally
}

// attempt is a file sought at a place. Deals of one CID have the same bytes.
type attempt struct {
	deal  piece.CID
	entry aggregate.Entry
	name  piece.Name
}

// offer passes over a copy that use takes for a false claim.
func (s *search) offer(ctx context.Context, found *Copy) {
	s.offered = true
	if err := s.use(found); !errors.Is(err, aggregate.ErrFalseEntry) {
		s.note(ctx, err)
	}
}

// isCopysFault reports whether another copy might not fail that way.
func isCopysFault(err error) bool {
	return slices.ContainsFunc([]error{ErrUnavailable, ErrNotFound, transfer.ErrInconsistent, folder.ErrWrongContent},
		func(kind error) bool { return errors.Is(err, kind) })
}

// note takes the outcome of an attempt.
func (s *search) note(ctx context.Context, err error) {
	if !isCopysFault(err) || ctx.Err() != nil {
		s.over, s.result = true, err
	} else {
		s.failures = append(s.failures, err)
	}
}

// try uses the named file, if it is at the place. A false claim is not worth reporting.
func (s *search) try(ctx context.Context, name piece.Name, place transfer.Place) {
	deal, err := s.openAggregate(ctx, types.DealID(place.Deal))
	if err != nil {
		s.note(ctx, err)
	}
	if deal == nil {
		return
	}
	s.tryIn(ctx, deal, name, aggregate.Entry{Root: name.Root(), Offset: place.Offset, Size: place.Size})
}

func (s *search) tryIn(ctx context.Context, deal *File, name piece.Name, entry aggregate.Entry) {
	if size, sized := name.Size(); sized {
		entry.Size = aggregate.PaddedSize(size)
	}
	if s.tried[attempt{deal.cid, entry, name}] {
		return
	}
	s.tried[attempt{deal.cid, entry, name}] = true
	cid, data, err := entry.Extract(readerAt{ctx, deal}, deal.cid.Size, name, s.keepBytes)
	if err == nil {
		_, sized := name.Size()
		s.offer(ctx, &Copy{cid: cid, deal: deal, offset: int64(aggregate.Unpadded(entry.Offset)), data: data, trimmed: !sized})
	} else if !errors.Is(err, aggregate.ErrFalseEntry) {
		s.note(ctx, err)
	}
}

// openAggregate returns nil unless the deal is a readable aggregate.
func (s *search) openAggregate(ctx context.Context, id types.DealID) (*File, error) {
	if file, known := s.deals[id]; known {
		return file, nil
	}
	s.deals[id] = nil
	response, err := s.node.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	if chain.IsNotFound(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	deal := response.Deal
	cid, err := piece.ParseCID(deal.Cid)
	if err != nil || !deal.Status.Readable() || deal.Layout.Parse().Validate(cid) != nil {
		return nil, nil
	}
	s.deals[id], err = s.Open(ctx, cid.Name())
	return s.deals[id], err
}

func (s *search) tryInclusions(ctx context.Context) error {
	inclusions, err := s.Inclusions(ctx, s.name)
	for _, in := range inclusions {
		if cid, err := piece.ParseCID(in.Cid); err == nil && s.name.Matches(cid) && !s.over {
			s.try(ctx, cid.Name(), transfer.Place{Deal: uint64(in.DealId), Offset: in.Offset})
		}
	}
	return err
}

// Inclusions lists the places in aggregates at which the chain has recorded a file.
func (c *Client) Inclusions(ctx context.Context, name piece.Name) ([]types.Inclusion, error) {
	return chain.All(ctx, c.node, func(ctx context.Context, page *query.PageRequest) ([]types.Inclusion, *query.PageResponse, error) {
		response, err := c.node.Nilstore().Inclusions(ctx, &types.QueryInclusionsRequest{Cid: name.String(), Pagination: page})
		return response.GetInclusions(), response.GetPagination(), err
	})
}

type readerAt struct {
	ctx  context.Context
	file *File
}

func (r readerAt) ReadAt(p []byte, offset int64) (int, error) { return r.file.ReadAt(r.ctx, p, offset) }
