package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/client/internal/locate"
	"github.com/nilchain/nilchain/offchain/client/internal/read"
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
	return unambiguous(ctx, name, use, func(use copyUser) error { return newSearch(c, name, use).everywhere(ctx) })
}

// FindByReceipt is Find for a file that lies where a receipt says. It asks no provider where that is.
func (c *Client) FindByReceipt(ctx context.Context, receipt folder.Receipt, use func(*Copy) error) error {
	segment, err := receipt.Verify()
	if err != nil {
		return err
	}
	deal, err := c.files.Open(ctx, receipt.DealCID.Name())
	if err != nil {
		return err
	}
	s := newSearch(c, receipt.CID.Name(), use)
	s.tryIn(ctx, deal, s.name, aggregate.Entry{Root: receipt.CID.Root, Offset: segment.Offset})
	return s.outcome(fmt.Errorf("%w: %s is not where it says", folder.ErrInvalidReceipt, receipt.CID))
}

// FindIn is Find for a file in one aggregate, whose own index says where. It asks no provider that.
func (c *Client) FindIn(ctx context.Context, name, holder piece.Name, use func(*Copy) error) error {
	return unambiguous(ctx, name, use, func(use copyUser) error { return newSearch(c, name, use).within(ctx, holder) })
}

// copyUser is what a search calls with each copy.
type copyUser = func(*Copy) error

// search is one Find.
type search struct {
	client *Client
	name   piece.Name
	use    copyUser

	// deals has nil for one that cannot be read.
	deals map[types.DealID]*read.File
	tried map[attempt]bool

	// offered is set once a copy has been found, and over once result is final.
	offered  bool
	over     bool
	result   error
	failures fault.Errors
	tally    locate.Tally
}

func newSearch(c *Client, name piece.Name, use copyUser) *search {
	return &search{client: c, name: name, use: use, deals: map[types.DealID]*read.File{}, tried: map[attempt]bool{}}
}

// everywhere tries the file's own deals, the chain's records and the providers' places.
func (s *search) everywhere(ctx context.Context) error {
	own, absent := s.client.files.Open(ctx, s.name)
	switch empty := (piece.CID{Root: piece.Zero(piece.Height(0))}); {
	case absent == nil:
		s.offer(ctx, &Copy{client: s.client, cid: own.CID(), deal: own})
		absent = aggregate.ErrFalseEntry // It matters only if use has passed over this copy.
	case !errors.Is(absent, ErrNotFound):
		s.note(ctx, absent)
	case s.name.Matches(empty):
		return s.use(&Copy{client: s.client, cid: empty, data: []byte{}})
	}
	var err error
	if !s.over {
		err = s.tryInclusions(ctx)
	}
	if !s.over && err == nil {
		s.tally, err = s.client.locator.Search(ctx, s.name, s)
	}
	if !s.over && err != nil {
		return append(s.failures, err)
	}
	return s.outcome(absent)
}

// within tries the places that an aggregate's own index gives.
func (s *search) within(ctx context.Context, holder piece.Name) error {
	deal, err := s.client.files.Open(ctx, holder)
	if err != nil {
		return err
	}
	for _, layout := range deal.Layouts() {
		index, err := aggregate.ReadIndex(readerAt{ctx, deal}, deal.CID().Size, layout)
		if err != nil {
			return err
		}
		for _, entry := range index.Find(s.name) {
			s.tryIn(ctx, deal, s.name, entry)
			if s.over {
				return s.result
			}
		}
	}
	return s.outcome(fmt.Errorf("%w of %s holds %s", ErrNotFound, holder, s.name))
}

// outcome is the search's result, which is absent if it has come upon no copy.
func (s *search) outcome(absent error) error {
	switch {
	case s.over:
		return s.result
	case s.tally.Inconclusive():
		return inconclusiveError{s.failure(absent)}
	default:
		return s.failure(absent)
	}
}

func (s *search) failure(absent error) error {
	t := s.tally
	if unknown, ok := errors.AsType[read.UnknownError](absent); ok && t.Asked > 0 && !t.Inconclusive() {
		absent = unlisted(unknown.Name)
	}
	switch {
	case len(s.failures) > 0:
		return s.failures
	case t.Silent > 0:
		return fmt.Errorf("%w; %d of %d providers could not say whether an aggregate does: %w",
			absent, t.Silent, t.Asked, t.Silence)
	case t.Unasked > 0:
		return fmt.Errorf("%w; only the %d largest providers were asked about aggregates, "+
			"so give the file's receipt or its aggregate", absent, t.Asked)
	default:
		return absent
	}
}

// Try implements locate.Seeker.
func (s *search) Try(ctx context.Context, place transfer.Place) bool {
	s.tryAt(ctx, s.name, place)
	return s.over
}

// FoundNothing implements locate.Seeker.
func (s *search) FoundNothing() bool { return !s.offered && len(s.failures) == 0 }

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

// tryAt uses the named file, if it is at the place. A false claim is not worth reporting.
func (s *search) tryAt(ctx context.Context, name piece.Name, place transfer.Place) {
	deal, err := s.openAggregate(ctx, types.DealID(place.Deal))
	if err != nil {
		s.note(ctx, err)
	}
	if deal == nil {
		return
	}
	s.tryIn(ctx, deal, name, aggregate.Entry{Root: name.Root(), Offset: place.Offset, Size: place.Size})
}

func (s *search) tryIn(ctx context.Context, deal *read.File, name piece.Name, entry aggregate.Entry) {
	size, sized := name.Size()
	if sized {
		entry.Size = aggregate.PaddedSize(size)
	}
	if s.tried[attempt{deal.CID(), entry, name}] {
		return
	}
	s.tried[attempt{deal.CID(), entry, name}] = true
	cid, data, err := entry.Extract(readerAt{ctx, deal}, deal.CID().Size, name, s.client.keepBytes)
	if err == nil {
		offset := int64(aggregate.Unpadded(entry.Offset))
		s.offer(ctx, &Copy{client: s.client, cid: cid, deal: deal, offset: offset, data: data, trimmed: !sized})
	} else if !errors.Is(err, aggregate.ErrFalseEntry) {
		s.note(ctx, err)
	}
}

// openAggregate returns nil unless the deal is a readable aggregate.
func (s *search) openAggregate(ctx context.Context, id types.DealID) (*read.File, error) {
	if file, known := s.deals[id]; known {
		return file, nil
	}
	s.deals[id] = nil
	deal, err := s.client.view.AnyDeal(ctx, id)
	if chain.IsNotFound(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	cid, err := piece.ParseCID(deal.Cid)
	if err != nil || !deal.Status.Readable() || deal.Layout.Parse().Validate(cid) != nil {
		return nil, nil
	}
	s.deals[id], err = s.client.files.Open(ctx, cid.Name())
	return s.deals[id], err
}

func (s *search) tryInclusions(ctx context.Context) error {
	inclusions, err := s.client.view.Inclusions(ctx, s.name)
	for _, in := range inclusions {
		if cid, err := piece.ParseCID(in.Cid); err == nil && s.name.Matches(cid) && !s.over {
			s.tryAt(ctx, cid.Name(), transfer.Place{Deal: uint64(in.DealId), Offset: in.Offset})
		}
	}
	return err
}

// Inclusions lists the places in aggregates at which the chain has recorded a file.
func (c *Client) Inclusions(ctx context.Context, name piece.Name) ([]types.Inclusion, error) {
	return c.view.Inclusions(ctx, name)
}

type readerAt struct {
	ctx  context.Context
	file *read.File
}

func (r readerAt) ReadAt(p []byte, offset int64) (int, error) { return r.file.ReadAt(r.ctx, p, offset) }
