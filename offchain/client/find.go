package client

import (
	"cmp"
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
func (c *Client) Find(ctx context.Context, name piece.Name, use func(*Copy) error) error {
	s := &search{Client: c, name: name, use: use, deals: map[types.DealID]*File{}, tried: map[attempt]bool{}}
	own, absent := c.Open(ctx, name)
	switch empty := (piece.CID{Root: piece.Zero(piece.Height(0))}); {
	case absent == nil:
		s.note(ctx, s.offer(&Copy{cid: own.cid, deal: own}))
	case !errors.Is(absent, ErrNotFound):
		s.note(ctx, absent)
	case name.Matches(empty):
		return use(&Copy{cid: empty, data: []byte{}})
	}
	for _, source := range []func(context.Context) error{s.tryRecords, s.askProviders} {
		if s.over {
			break
		}
		if err := source(ctx); err != nil && !s.over {
			return append(s.failures, err)
		}
	}
	switch {
	case s.over:
		return s.result
	case len(s.failures) > 0:
		return s.failures
	case s.silent > 0:
		return fmt.Errorf("%w; %d of %d providers could not say whether an aggregate does: %w", absent, s.silent, s.asked, s.silence)
	}
	return absent
}

// search is one Find.
type search struct {
	*Client
	name piece.Name
	use  func(*Copy) error

	// first is the CID of the first copy that was used.
	first *piece.CID
	// deals has nil for one that cannot be read.
	deals map[types.DealID]*File
	tried map[attempt]bool

	// over is set once result is final.
	over     bool
	result   error
	failures failures
	// silent of the providers asked gave no full answer; silence is one cause.
	asked, silent int
	silence       error
}

// attempt is a file sought at a place. Deals of one CID have the same bytes.
type attempt struct {
	deal  piece.CID
	entry aggregate.Entry
	name  piece.Name
}

func (s *search) offer(found *Copy) error {
	if s.first = cmp.Or(s.first, &found.cid); *s.first != found.cid {
		return aggregate.ErrFalseEntry
	}
	return s.use(found)
}

// note takes the outcome of an attempt.
func (s *search) note(ctx context.Context, err error) {
	blamed := slices.ContainsFunc([]error{ErrUnavailable, ErrNotFound, transfer.ErrInconsistent, folder.ErrWrongContent},
		func(kind error) bool { return errors.Is(err, kind) })
	if !blamed || ctx.Err() != nil {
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
	entry := aggregate.Entry{Root: name.Root(), Offset: place.Offset, Size: place.Size}
	if size, sized := name.Size(); sized {
		entry.Size = aggregate.PaddedSize(size)
	}
	if s.tried[attempt{deal.cid, entry, name}] {
		return
	}
	s.tried[attempt{deal.cid, entry, name}] = true
	cid, data, err := entry.Extract(readerAt{ctx, deal}, deal.cid.Size, name, s.keepBytes)
	if err == nil {
		err = s.offer(&Copy{cid: cid, deal: deal, offset: int64(aggregate.Unpadded(place.Offset)), data: data})
	}
	if !errors.Is(err, aggregate.ErrFalseEntry) {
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

// tryRecords takes, for a v1 name, the shortest file of the tallest tree first:
// anyone can record the file with zeros added, or a level of its tree.
func (s *search) tryRecords(ctx context.Context) error {
	inclusions, err := s.inclusions(ctx, s.name)
	if err != nil {
		return err
	}
	type record struct {
		cid   piece.CID
		place transfer.Place
	}
	var records []record
	for _, in := range inclusions {
		if cid, err := piece.ParseCID(in.Cid); err == nil && s.name.Matches(cid) {
			records = append(records, record{cid, transfer.Place{Deal: uint64(in.DealId), Offset: in.Offset}})
		}
	}
	slices.SortStableFunc(records, func(a, b record) int {
		return cmp.Or(piece.Height(b.cid.Size)-piece.Height(a.cid.Size), cmp.Compare(a.cid.Size, b.cid.Size))
	})
	for _, r := range records {
		if !s.over {
			s.try(ctx, r.cid.Name(), r.place)
		}
	}
	return nil
}

func (c *Client) inclusions(ctx context.Context, name piece.Name) ([]types.Inclusion, error) {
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
