package provider

import (
	"bytes"
	"context"
	"io"
	"net/http"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// upload takes a shard or a history piece. Its checks run from the cheapest to the dearest: the length, the
// assignment, the header's hashes, and only then the curve.
func (s *server) upload(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	size := int64(transfer.UploadSize)
	if request.History {
		size = transfer.PieceUploadSize
	}
	if err := checkLength(r, size); err != nil {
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
	if _, err := io.ReadFull(r.Body, b[mdu.ShardSize:size]); err != nil {
		return wrongLength(size, false)
	}
	check, err := tie(b)
	if err != nil {
		return err
	}
	if err := readRest(r.Body, b.Shard().Bytes(), size); err != nil {
		return err
	}
	if err := s.accept(r.Context(), id, check, b, height); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// readRest fills rest with the end of a body of that size.
func readRest(body io.Reader, rest []byte, size int64) error {
	if _, err := io.ReadFull(body, rest); err != nil {
		return wrongLength(size, false)
	}
	if extra, _ := io.ReadFull(body, make([]byte, 1)); extra > 0 {
		return wrongLength(size, true)
	}
	return nil
}

func checkLength(r *http.Request, size int64) error {
	if r.ContentLength >= 0 && r.ContentLength != size {
		return wrongLength(size, r.ContentLength > size)
	}
	return nil
}

func wrongLength(size int64, over bool) error {
	if over {
		return transfer.Errorf(transfer.CodeTooLarge, "the body is longer than the %d bytes that it must have", size)
	}
	return transfer.Errorf(transfer.CodeBadRequest, "the body is shorter than the %d bytes that it must have", size)
}

// admit returns a height at which the shard is the provider's to take, and its anchor.
func (s *server) admit(ctx context.Context, request transfer.Request) (int64, shard.Anchor, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	v, err := s.viewFor(ctx, request, 0)
	if err != nil {
		return 0, nil, err
	}
	tie, err := s.anchorOf(ctx, v, shardOf(request))
	if err != nil {
		return 0, nil, s.lookUpFailed(v.Id, err)
	}
	return v.Height, tie, nil
}

// viewFor returns a view in which the shard is the provider's, and less than lead MDUs beyond the committed
// ones. It refuses for good only on a state at least as new as the one that the sender saw.
func (s *server) viewFor(ctx context.Context, request transfer.Request, lead uint64) (*chainview.Deal, error) {
	deal, seen := shardOf(request).Deal, request.Height
	v, err := s.view.Deal(ctx, deal, 0)
	if err == nil && s.refusal(v, request, lead) != nil {
		var latest int64
		if latest, err = s.node.WaitHeight(ctx, seen); err == nil {
			v, err = s.view.Deal(ctx, deal, latest)
		} else if latest, err = s.node.WaitHeight(ctx, 0); err == nil {
			return nil, chainview.Behind(latest, seen)
		}
	}
	if err != nil {
		return nil, s.lookUpFailed(deal, err)
	}
	if err := s.refusal(v, request, lead); err != nil {
		return v, err
	}
	return v, s.readers.refuser.Screen(v)
}

func (s *server) lookUpFailed(deal types.DealID, err error) error {
	s.log.Debug("cannot look an upload up", "deal", deal, "err", err)
	return transfer.Errorf(transfer.CodeRetry, "the provider's node does not answer")
}

func (s *server) anchorOf(ctx context.Context, v *chainview.Deal, id disks.Shard) (shard.Anchor, error) {
	if v.History {
		commitment, err := s.view.SegmentCommitment(ctx, id.Deal)
		return s.verifier.PieceAnchor(id, commitment), err
	}
	roots, err := s.view.Roots(ctx, id)
	return s.verifier.ShardAnchor(id, roots), err
}

func (s *server) refusal(v *chainview.Deal, request transfer.Request, lead uint64) error {
	id, seen := shardOf(request), request.Height
	notAssigned := func(format string, args ...any) error {
		return transfer.Errorf(transfer.CodeNotAssigned, format, args...)
	}
	switch {
	case v.History && !request.History:
		return notAssigned("deal %d stores history, and has pieces rather than MDUs", id.Deal)
	case request.History && !v.History && v.Status != types.DealUnspecified:
		return notAssigned("deal %d stores a file, and has no pieces", id.Deal)
	case v.Assigns(id.Index, s.address) && (v.History || id.MDU < min(v.CommittedMdus+lead, v.Mdus)):
		return nil
	case v.Height < seen:
		return chainview.Behind(v.Height, seen)
	case v.Status == types.DealUnspecified && seen == 0:
		return transfer.Errorf(transfer.CodeRetry,
			"the provider's node, at height %d, has no deal %d", v.Height, id.Deal)
	case v.Status == types.DealUnspecified:
		return notAssigned("there is no deal %d", id.Deal)
	case !v.Status.Live():
		return notAssigned("deal %d is %s", id.Deal, v.Status.Word())
	case !v.Assigns(id.Index, s.address):
		return notAssigned("slot %d of deal %d is not assigned to %s", id.Index, id.Deal, s.address)
	case id.MDU >= v.Mdus:
		return notAssigned("deal %d has no MDU %d; its last is %d", id.Deal, id.MDU, v.Mdus-1)
	default:
		return transfer.Errorf(transfer.CodeRetry, "MDU %d of deal %d is not committed yet", id.MDU, id.Deal)
	}
}

func (s *server) accept(ctx context.Context, id disks.Shard, check shard.Check, b *shard.Buffer, height int64) error {
	// Only one shard fits a header, so a stored one settles a repeat without curve arithmetic.
	if s.store.Read(ctx, id, nil, 0) == nil {
		stored := shard.NewBuffer()
		defer stored.Release()
		if s.store.Read(ctx, id, stored[:], 0) == nil {
			if !bytes.Equal(stored[:], b[:]) {
				return shard.Mismatch(id, mdu.ErrMismatch)
			}
			return s.store.Claim(id.Slot, height)
		}
	}
	if err := check(ctx, shard.Routine); err != nil {
		return err
	}
	// The write may land even if the sender hangs up, and nobody sends a shard again that is held.
	if err := s.store.Put(context.WithoutCancel(ctx), id, b[:], height); err != nil {
		return err
	}
	s.offers.Remove(id)
	s.repairer.Uploaded(id, height)
	return nil
}

// probe drops a body, by which a client measures its link before it pays for a deal.
func (s *server) probe(w http.ResponseWriter, r *http.Request, _ transfer.Request) error {
	if n, err := io.Copy(io.Discard, io.LimitReader(r.Body, transfer.MaxProbeSize+1)); n > transfer.MaxProbeSize {
		return transfer.Errorf(transfer.CodeTooLarge, "a probe has at most %d bytes", transfer.MaxProbeSize)
	} else if err != nil {
		return transfer.Errorf(transfer.CodeBadRequest, "the body was cut short")
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
