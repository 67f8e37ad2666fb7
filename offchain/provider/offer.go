package provider

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// A client offers a data shard before its MDU is committed, and gets the shard's commitments. The shard then
// waits, with a header that has only those, until the whole header comes. docs/design/delegation.md has the reasons.

// errCutShort marks a failure after the status has been sent. The answer just ends.
var errCutShort = errors.New("the answer is cut short")

// offer hashes before it computes, so only the deal's own shards cost curve arithmetic or room.
func (p *provider) offer(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	id := shardOf(request)
	cid, owner, err := p.admitOffer(r.Context(), request)
	if err != nil {
		return err
	}
	origin := make([]byte, mdu.OriginSize(mdu.Count(cid.Size)))
	size := int64(len(origin) + mdu.ShardSize)
	if err := checkLength(r, size); err != nil {
		return err
	}
	leave, err := enter(p.uploads, r)
	if err != nil {
		return err
	}
	defer leave()

	if _, err := io.ReadFull(r.Body, origin); err != nil {
		return wrongLength(size, false)
	}
	header := new(mdu.Header)
	if header.BlobRoots, err = mdu.CheckOrigin(cid, id.MDU, origin); err != nil {
		return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, err)
	}
	b := newBuffer()
	defer b.release()
	if err := readRest(r.Body, b.shard().Bytes(), size); err != nil {
		return err
	}
	for row := range mdu.Rows {
		if err := header.ReadBlob(row*mdu.DataSlots+int(request.Slot), &b.shard()[row], nil); err != nil {
			return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, err)
		}
	}

	// By the early status a client tells a slow provider from its own slow link.
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(mdu.Rows*kzg.PointSize))
	_ = http.NewResponseController(w).Flush() // fails only if the client has gone
	if err := p.commitOnce(r.Context(), id, owner, header, b); err != nil {
		return errors.Join(errCutShort, err)
	}
	_, _ = w.Write(transfer.EncodeCommitments(header.Column(request.Slot))) // likewise
	return nil
}

// admitOffer returns the CID that the shard has to be part of, and whose share of the room it takes.
func (p *provider) admitOffer(ctx context.Context, request transfer.Request) (cid piece.CID, owner offers.Owner, _ error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	id := shardOf(request)
	if !request.Slot.IsData() {
		return cid, owner, transfer.Errorf(transfer.CodeNotAssigned, "slot %d has parity, whose commitments are derived", id.Index)
	}
	v, err := p.viewFor(ctx, request, transfer.OfferLead)
	if err != nil {
		return cid, owner, err
	}
	switch owner = offers.OwnerOf(v.Owner); {
	case id.MDU < v.CommittedMdus:
		return cid, owner, transfer.Errorf(transfer.CodeNotAssigned, "MDU %d of deal %d is committed already", id.MDU, id.Deal)
	case !p.offers.Has(id) && !p.offers.HasRoom(owner):
		return cid, owner, errNoOffers
	}
	cid, err = piece.ParseCID(v.Cid)
	return cid, owner, err
}

var errNoOffers = transfer.Errorf(transfer.CodeNoSpace, "the provider takes no more of this owner's shards before they are committed")

// commitOnce gives the header the commitments of the shard in b, and keeps both. What it has begun it
// finishes, so a sender that hangs up cannot have the work repeated.
func (p *provider) commitOnce(ctx context.Context, id disks.Shard, owner offers.Owner, header *mdu.Header, b *buffer) error {
	if err := p.committing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.committing.Release(1)
	if known, err := p.knownHeader(ctx, id); err == nil {
		*header = *known
		return nil
	} else if !p.offers.HasRoom(owner) {
		return errNoOffers
	}
	var blobs []*kzg.Blob
	for row := range mdu.Rows {
		blobs = append(blobs, &b.shard()[row])
	}
	column, err := p.committer.Commit(blobs)
	if err != nil {
		return err
	}
	p.metrics.committed.Inc()
	header.SetColumn(mdu.Slot(id.Index), mdu.ShardCommitments(column))
	encoded, err := header.MarshalBinary()
	return cmp.Or(err, p.offers.Put(id, owner, encoded, b.shard().Bytes()))
}

// knownHeader returns the header of a shard that was offered, or is held.
func (p *provider) knownHeader(ctx context.Context, id disks.Shard) (*mdu.Header, error) {
	encoded, header := make([]byte, mdu.HeaderSize), new(mdu.Header)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if !p.offers.Read(id, encoded) && p.disks.Read(ctx, id, encoded, mdu.ShardSize) != nil || header.UnmarshalBinary(encoded) != nil {
		return nil, notOffered(id)
	}
	return header, nil
}

func notOffered(id disks.Shard) error {
	return transfer.Errorf(transfer.CodeNotFound, "the provider has not been given %s", id)
}

func (p *provider) serveCommitments(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	if !request.Slot.IsData() {
		return notOffered(shardOf(request))
	}
	header, err := p.knownHeader(r.Context(), shardOf(request))
	if err == nil {
		p.send(w, http.StatusOK, transfer.EncodeCommitments(header.Column(request.Slot)))
	}
	return err
}

// uploadHeader completes an offered shard. Its own commitments spare the provider the shard's check.
func (p *provider) uploadHeader(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	if err := checkLength(r, mdu.HeaderSize); err != nil {
		return err
	}
	id := shardOf(request)
	height, tie, err := p.admit(r.Context(), request)
	if err != nil {
		return err
	}
	leave, err := enter(p.uploads, r)
	if err != nil {
		return err
	}
	defer leave()

	b := newBuffer()
	defer b.release()
	var own, whole mdu.Header
	// The shard is held already if the answer to an earlier try was lost.
	if !request.Slot.IsData() || !p.offers.Read(id, b.header(), b.shard().Bytes()) && p.disks.Read(r.Context(), id, b[:], 0) != nil || own.UnmarshalBinary(b.header()) != nil {
		return notOffered(id)
	}
	if err := readRest(r.Body, b.header(), mdu.HeaderSize); err != nil {
		return err
	}
	if _, err := tie(b); err != nil {
		return err
	}
	if err := p.accept(r.Context(), id, func(ctx context.Context, turn *semaphore.Weighted) error {
		if whole.UnmarshalBinary(b.header()) != nil || whole.BlobRoots != own.BlobRoots || whole.Column(request.Slot) != own.Column(request.Slot) {
			return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, mdu.ErrMismatch)
		}
		return p.checkPoints(ctx, id, &whole, turn)
	}, b, height); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// checkPoints refuses a header from which no parity commitment could be derived.
func (p *provider) checkPoints(ctx context.Context, id disks.Shard, header *mdu.Header, turn *semaphore.Weighted) error {
	if err := turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer turn.Release(1)
	if _, err := header.CheckerWith(p.committer); err != nil {
		return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, err)
	}
	return nil
}

// sweepOffers drops the offered shards of slots that the provider is no longer filling.
func (p *provider) sweepOffers(ctx context.Context) {
	for _, slot := range p.offers.Slots() {
		if v, err := p.deals.view(ctx, slot.Deal, 0); err == nil && (!v.Status.Live() || !slices.Contains(v.filling(p.address), slot.Index)) {
			p.offers.RemoveSlot(slot)
		}
	}
}
