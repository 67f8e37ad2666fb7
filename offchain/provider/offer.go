package provider

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// A client offers a data shard before its MDU is committed, and gets the shard's commitments. The shard then
// waits, with a header that has only those, until the whole header comes. docs/design/delegation.md has the reasons.

// errCutShort marks a failure after the status has been sent. The answer just ends.
var errCutShort = errors.New("the answer is cut short")

// offer hashes before it computes, so only the deal's own shards cost curve arithmetic or room.
func (s *server) offer(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	id := shardOf(request)
	cid, owner, err := s.admitOffer(r.Context(), request)
	if err != nil {
		return err
	}
	origin := make([]byte, mdu.OriginSize(mdu.Count(cid.Size)))
	size := int64(len(origin) + mdu.ShardSize)
	if err := checkLength(r, size); err != nil {
		return err
	}
	leave, err := enter(s.uploads, r)
	if err != nil {
		return err
	}
	defer leave()

	if _, err := io.ReadFull(r.Body, origin); err != nil {
		return wrongLength(size, false)
	}
	header := new(mdu.Header)
	if header.BlobRoots, err = mdu.CheckOrigin(cid, id.MDU, origin); err != nil {
		return shard.Mismatch(id, err)
	}
	b := shard.NewBuffer()
	defer b.Release()
	if err := readRest(r.Body, b.Shard().Bytes(), size); err != nil {
		return err
	}
	for row := range mdu.Rows {
		if err := header.ReadBlob(row*mdu.DataSlots+int(request.Slot), &b.Shard()[row], nil); err != nil {
			return shard.Mismatch(id, err)
		}
	}

	// By the early status a client tells a slow provider from its own slow link.
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(mdu.Rows*kzg.PointSize))
	_ = http.NewResponseController(w).Flush() // fails only if the client has gone
	if err := s.commitOnce(r.Context(), id, owner, header, b); err != nil {
		return errors.Join(errCutShort, err)
	}
	_, _ = w.Write(transfer.EncodeCommitments(header.Column(request.Slot))) // likewise
	return nil
}

// admitOffer returns the CID that the shard has to be part of, and whose share of the room it takes.
func (s *server) admitOffer(
	ctx context.Context, request transfer.Request,
) (cid piece.CID, owner offers.Owner, _ error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	id := shardOf(request)
	if !request.Slot.IsData() {
		return cid, owner, transfer.Errorf(transfer.CodeNotAssigned,
			"slot %d has parity, whose commitments are derived", id.Index)
	}
	v, err := s.viewFor(ctx, request, transfer.OfferLead)
	if err != nil {
		return cid, owner, err
	}
	owner = offers.OwnerOf(v.Owner)
	switch {
	case id.MDU < v.CommittedMdus:
		return cid, owner, transfer.Errorf(transfer.CodeNotAssigned,
			"MDU %d of deal %d is committed already", id.MDU, id.Deal)
	case !s.offers.Has(id) && !s.offers.HasRoom(owner):
		return cid, owner, errNoOffers
	}
	cid, err = piece.ParseCID(v.Cid)
	return cid, owner, err
}

var errNoOffers = transfer.Errorf(transfer.CodeNoSpace,
	"the provider takes no more of this owner's shards before they are committed")

// commitOnce gives the header the commitments of the shard in b, and keeps both. What it has begun it
// finishes, so a sender that hangs up cannot have the work repeated.
func (s *server) commitOnce(
	ctx context.Context, id disks.Shard, owner offers.Owner, header *mdu.Header, b *shard.Buffer,
) error {
	if err := s.committing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.committing.Release(1)
	if known, err := s.knownHeader(ctx, id); err == nil {
		*header = *known
		return nil
	} else if !s.offers.HasRoom(owner) {
		return errNoOffers
	}
	var blobs []*kzg.Blob
	for row := range mdu.Rows {
		blobs = append(blobs, &b.Shard()[row])
	}
	column, err := s.committer.Commit(blobs)
	if err != nil {
		return err
	}
	s.committed.Inc()
	header.SetColumn(mdu.Slot(id.Index), mdu.ShardCommitments(column))
	encoded, err := header.MarshalBinary()
	if err != nil {
		return err
	}
	return s.offers.Put(id, owner, encoded, b.Shard().Bytes())
}

// knownHeader returns the header of a shard that was offered, or is held.
func (s *server) knownHeader(ctx context.Context, id disks.Shard) (*mdu.Header, error) {
	encoded, header := make([]byte, mdu.HeaderSize), new(mdu.Header)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	found := s.offers.Read(id, encoded) || s.store.Read(ctx, id, encoded, mdu.ShardSize) == nil
	if !found || header.UnmarshalBinary(encoded) != nil {
		return nil, notOffered(id)
	}
	return header, nil
}

func notOffered(id disks.Shard) error {
	return transfer.Errorf(transfer.CodeNotFound, "the provider has not been given %s", id)
}

func (s *server) serveCommitments(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	if !request.Slot.IsData() {
		return notOffered(shardOf(request))
	}
	header, err := s.knownHeader(r.Context(), shardOf(request))
	if err == nil {
		s.send(w, http.StatusOK, transfer.EncodeCommitments(header.Column(request.Slot)))
	}
	return err
}

// uploadHeader completes an offered shard. Its own commitments spare the provider the shard's check.
func (s *server) uploadHeader(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	if err := checkLength(r, mdu.HeaderSize); err != nil {
		return err
	}
	id := shardOf(request)
	height, tie, err := s.admit(r.Context(), request)
	if err != nil {
		return err
	}
	leave, err := enter(s.uploads, r)
	if err != nil {
		return err
	}
	defer leave()

	b := shard.NewBuffer()
	defer b.Release()
	var own, whole mdu.Header
	if !request.Slot.IsData() {
		return notOffered(id)
	}
	// The shard is held already if the answer to an earlier try was lost.
	found := s.offers.Read(id, b.Header(), b.Shard().Bytes()) || s.store.Read(r.Context(), id, b[:], 0) == nil
	if !found || own.UnmarshalBinary(b.Header()) != nil {
		return notOffered(id)
	}
	if err := readRest(r.Body, b.Header(), mdu.HeaderSize); err != nil {
		return err
	}
	if _, err := tie(b); err != nil {
		return err
	}
	check := func(ctx context.Context, priority shard.Priority) error {
		if whole.UnmarshalBinary(b.Header()) != nil || whole.BlobRoots != own.BlobRoots ||
			whole.Column(request.Slot) != own.Column(request.Slot) {
			return shard.Mismatch(id, mdu.ErrMismatch)
		}
		return s.verifier.CheckPoints(ctx, id, &whole, priority)
	}
	if err := s.accept(r.Context(), id, check, b, height); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
