package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// DefaultAuditSamples finds a provider that lacks a third of a slot 24 times in 25.
	DefaultAuditSamples = 8
	// MaxAuditSamples bounds the blobs that an audit reads of one slot.
	MaxAuditSamples = 4096
	// maxAuditedDeals bounds the deals of one CID that are audited, as anyone can make more.
	maxAuditedDeals = 16
)

var (
	errUnattested  = errors.New("has not been attested")
	errHandingOver = errors.New("has refused the deal, and is handing the slot over")
)

// AuditOptions are the optional settings of an Audit.
type AuditOptions struct {
	// Samples is how many blobs of each slot are read, if the file has that many.
	Samples int
	// Owner, if set, leaves out others' deals wherever this account has one.
	Owner string
}

// Audit is what was found of one deal.
type Audit struct {
	Deal  Deal
	Slots []SlotAudit
}

// SlotAudit is what one provider served.
type SlotAudit struct {
	// Fault.Err is nil if every blob was served, and was the one committed to.
	Fault
	// Verified counts those that were. If there is an error, MDU and Row name the next.
	Verified int
	MDU      uint64
	Row      int
}

// Served counts the slots that passed.
func (a *Audit) Served() (n int) {
	for _, slot := range a.Slots {
		if slot.Err == nil {
			n++
		}
	}
	return n
}

// Audit asks the provider of every slot for random blobs of a file, and checks them against the
// chain. Unlike a read, it lets no provider stand in for another. It covers each deal of the file, or
// else the part of an aggregate in which it lies, and all the deals of a folder.
func (c *Client) Audit(ctx context.Context, name piece.Name, options AuditOptions) ([]Audit, error) {
	return c.AuditRef(ctx, Ref{CID: name}, options)
}

// AuditRef is Audit for a resolved Ref.
func (c *Client) AuditRef(ctx context.Context, r Ref, options AuditOptions) ([]Audit, error) {
	options.Samples = cmp.Or(options.Samples, DefaultAuditSamples)
	if options.Samples < 1 || options.Samples > MaxAuditSamples {
		return nil, fmt.Errorf("an audit reads from 1 to %d blobs of each slot, not %d",
			MaxAuditSamples, options.Samples)
	}
	a := &auditor{client: c, options: options}
	extents, err := a.extentsOf(ctx, r)
	if err != nil {
		return nil, err
	}
	earlier, err := earlierArchives(ctx, c.view, r)
	if err != nil {
		return nil, err
	}
	for _, archive := range earlier {
		extents = append(extents, extent{holder: archive})
	}
	for _, extent := range extents {
		if err := a.auditExtent(ctx, extent); err != nil {
			return a.audits, err
		}
	}
	return a.audits, nil
}

// auditor is one AuditRef.
type auditor struct {
	client  *Client
	options AuditOptions
	audits  []Audit
}

func (a *auditor) auditExtent(ctx context.Context, extent extent) error {
	records, err := a.client.files.ReadableDeals(ctx, extent.holder)
	if err != nil {
		return err
	}
	foreign := func(d types.Deal) bool { return d.Owner != a.options.Owner }
	if own := slices.DeleteFunc(slices.Clone(records), foreign); len(own) > 0 {
		records = own
	}
	deals, err := date(ctx, a.client.view, records[:min(len(records), maxAuditedDeals)]...)
	if err != nil {
		return err
	}
	for _, deal := range deals {
		slots, err := a.auditDeal(ctx, &deal.Deal, extent.drawRows(deal.FileSize, a.options.Samples))
		if err != nil {
			return fmt.Errorf("deal %d: %w", deal.Id, err)
		}
		a.audits = append(a.audits, Audit{deal, slots})
	}
	return nil
}

// extent is a range of the bytes of a CID's deals. With no length, it is all of them.
type extent struct {
	holder         piece.Name
	offset, length uint64
}

func (a *auditor) extentsOf(ctx context.Context, r Ref) (extents []extent, err error) {
	err = a.client.FindFile(ctx, r, func(found *Copy) error {
		holder, stored := found.Holder()
		if !stored {
			return errors.New("the file is empty, and needs no deal")
		}
		extents = []extent{{holder.Name(), uint64(found.offset), found.cid.Size}}
		manifest, err := found.Manifest(ctx)
		if manifest != nil {
			extents[0] = extent{holder: holder.Name()}
			for _, deal := range manifest.Deals() {
				extents = append(extents, extent{holder: deal.Name()})
			}
		}
		return err
	})
	if len(extents) == 0 && errors.Is(err, ErrUnavailable) {
		// An aggregate that cannot be read is known only if the chain has the file's place.
		inclusions, _ := a.client.Inclusions(ctx, r.CID)
		for _, in := range inclusions[:min(len(inclusions), 1)] {
			if deal, dealErr := a.client.view.Deal(ctx, in.DealId); dealErr == nil {
				holder, err := piece.ParseName(deal.Cid)
				return []extent{{holder: holder}}, err
			}
		}
	}
	// A file that cannot be read is what an audit is for.
	if len(extents) > 0 && ctx.Err() == nil {
		err = nil
	}
	return extents, err
}

// drawRows returns up to that many different rows of the extent, counted through all MDUs, in order.
func (p extent) drawRows(dealSize uint64, samples int) (rows []uint64) {
	first, last := p.offset/mdu.RowUserBytes, (max(p.offset+cmp.Or(p.length, dealSize), 1)-1)/mdu.RowUserBytes
	drawn := map[uint64]bool{}
	for uint64(len(rows)) < min(uint64(samples), last-first+1) {
		// The generator is seeded by the system, and strong enough that no provider can foresee it.
		if row := first + rand.Uint64N(last-first+1); !drawn[row] {
			drawn[row], rows = true, append(rows, row)
		}
	}
	slices.Sort(rows)
	return rows
}

func (a *auditor) auditDeal(ctx context.Context, deal *types.Deal, rows []uint64) ([]SlotAudit, error) {
	sources, err := a.client.view.Sources(ctx, deal)
	if err != nil {
		return nil, err
	}
	providers, err := a.client.Providers(ctx, deal)
	if err != nil {
		return nil, err
	}
	slots := make([]SlotAudit, len(deal.Slots))
	for i, p := range providers {
		slots[i].Fault = Fault{Deal: deal.Id, Slot: i, Provider: p.Address, Endpoint: p.Endpoint}
		if !deal.Slots[i].Attested {
			slots[i].Err = errUnattested
		} else if deal.Slots[i].Refused {
			slots[i].Err = errHandingOver
		}
	}
	fetcher := transfer.NewFetcher(a.client.transfer, a.client.committer, uint64(deal.Id), sources)
	for _, at := range rows {
		index, row := at/mdu.Rows, int(at%mdu.Rows)
		roots, err := a.client.view.Roots(ctx, deal.Id, index)
		if err != nil {
			return nil, err
		}
		header, noHeader := fetcher.Header(ctx, index, roots)
		var reads sync.WaitGroup
		for i := range slots {
			if slot := &slots[i]; slot.Err == nil {
				slot.MDU, slot.Row = index, row
				reads.Go(func() {
					slot.Err = a.auditBlob(ctx, slot, header, noHeader)
					if slot.Err == nil {
						slot.Verified++
					}
				})
			}
		}
		reads.Wait()
	}
	return slots, context.Cause(ctx)
}

func (a *auditor) auditBlob(ctx context.Context, slot *SlotAudit, header *mdu.Header, noHeader error) error {
	id := transfer.ShardID{Deal: uint64(slot.Deal), MDU: slot.MDU, Slot: mdu.Slot(slot.Slot)}
	from := transfer.Source{Provider: slot.Provider, Endpoint: slot.Endpoint}
	blob, err := a.client.transfer.Blob(ctx, from, id, slot.Row)
	if transfer.CodeOf(err) == transfer.CodeRetry {
		blob, err = a.client.transfer.Blob(ctx, from, id, slot.Row)
	}
	switch {
	case err != nil:
		return err
	case noHeader != nil:
		return fmt.Errorf("does not serve the header of MDU %d", slot.MDU)
	}
	err = header.CheckBlob(a.client.committer, slot.Row, id.Slot, blob)
	if errors.Is(err, mdu.ErrMismatch) {
		return fmt.Errorf("%w for row %d of MDU %d", transfer.ErrWrongData, slot.Row, slot.MDU)
	}
	return err
}

// Demandable reports whether the slot failed in a way that its provider can be made to answer for.
func (s *SlotAudit) Demandable() bool {
	excused := []error{errUnattested, errHandingOver, ErrPrivateEndpoint, ErrUnpaid}
	return s.Err != nil && !slices.ContainsFunc(excused, func(excuse error) bool { return errors.Is(s.Err, excuse) })
}

// Demand obliges the provider of a slot that has failed its audit to put that blob on chain, for a
// bond that pays for the answer and is returned if none comes. If the signer has a demand on the slot
// already, it returns that one and false.
func (c *Client) Demand(
	ctx context.Context, signer *chain.Signer, slot *SlotAudit,
) (demand types.Demand, made bool, _ error) {
	request := &types.QueryDemandsRequest{Address: slot.Provider, DealId: uint64(slot.Deal)}
	open, err := c.view.Nilstore().Demands(ctx, request)
	if err != nil {
		return demand, false, err
	}
	for _, earlier := range open.Demands {
		if earlier.Sender == signer.Address() && int(earlier.Slot) == slot.Slot {
			return earlier, false, nil
		}
	}
	msg := &types.MsgDemandBlob{
		Sender: signer.Address(), DealId: slot.Deal, Slot: uint32(slot.Slot), Mdu: slot.MDU, Row: uint32(slot.Row),
	}
	var response types.MsgDemandBlobResponse
	_, err = sendOne(ctx, signer, msg, &response)
	return response.Demand, err == nil, err
}
