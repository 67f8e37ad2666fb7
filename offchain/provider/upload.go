package provider

import (
	"bytes"
	"context"
	"io"
	"net/http"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An anchor holds what chain state says of one shard. It refuses the header in b if hashing shows
// it to be wrong, and returns the rest of the check, for when b has the shard too.
type anchor func(b *buffer) (shardCheck, error)

// A shardCheck does curve arithmetic, for which it waits its turn.
type shardCheck func(ctx context.Context, turn *semaphore.Weighted) error

// upload takes a shard or a history piece. Its checks run from the cheapest to the dearest: the length, the
// assignment, the header's hashes, and only then the curve.
func (p *provider) upload(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	size := int64(transfer.UploadSize)
	if request.History {
		size = transfer.PieceUploadSize
	}
	if err := checkLength(r, size); err != nil {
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
	if _, err := io.ReadFull(r.Body, b[mdu.ShardSize:size]); err != nil {
		return wrongLength(size, false)
	}
	check, err := tie(b)
	if err != nil {
		return err
	}
	if err := readRest(r.Body, b.shard().Bytes(), size); err != nil {
		return err
	}
	if err := p.accept(r.Context(), id, check, b, height); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// readRest fills p with the end of a body of that size.
func readRest(body io.Reader, p []byte, size int64) error {
	if _, err := io.ReadFull(body, p); err != nil {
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
func (p *provider) admit(ctx context.Context, request transfer.Request) (int64, anchor, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	v, err := p.viewFor(ctx, request, 0)
	if err != nil {
		return 0, nil, err
	}
	tie, err := p.anchorOf(ctx, v, shardOf(request))
	if err != nil {
		return 0, nil, p.lookUpFailed(v.Id, err)
	}
	return v.height, tie, nil
}

// viewFor returns a view in which the shard is the provider's, and less than lead MDUs beyond the committed
// ones. It refuses for good only on a state at least as new as the one that the sender saw.
func (p *provider) viewFor(ctx context.Context, request transfer.Request, lead uint64) (*view, error) {
	deal, seen := shardOf(request).Deal, request.Height
	v, err := p.deals.view(ctx, deal, 0)
	if err == nil && p.refusal(v, request, lead) != nil {
		var latest int64
		if latest, err = p.chain.WaitHeight(ctx, seen); err == nil {
			v, err = p.deals.view(ctx, deal, latest)
		} else if latest, err = p.chain.WaitHeight(ctx, 0); err == nil {
			return nil, behind(latest, seen)
		}
	}
	if err != nil {
		return nil, p.lookUpFailed(deal, err)
	}
	return v, p.refusal(v, request, lead)
}

func (p *provider) lookUpFailed(deal types.DealID, err error) error {
	p.log.Debug("cannot look an upload up", "deal", deal, "err", err)
	return transfer.Errorf(transfer.CodeRetry, "the provider's node does not answer")
}

func (p *provider) anchorOf(ctx context.Context, v *view, id disks.Shard) (anchor, error) {
	if v.History {
		commitment, err := p.deals.segmentCommitment(ctx, id.Deal)
		return p.pieceAnchor(id, commitment), err
	}
	roots, err := p.deals.roots(ctx, id)
	return p.shardAnchor(id, roots), err
}

func behind(height, seen int64) error {
	return transfer.Errorf(transfer.CodeRetry, "the provider's node is at height %d, behind %d", height, seen)
}

func (p *provider) refusal(v *view, request transfer.Request, lead uint64) error {
	id, seen := shardOf(request), request.Height
	switch {
	case v.History && !request.History:
		return transfer.Errorf(transfer.CodeNotAssigned, "deal %d stores history, and has pieces rather than MDUs", id.Deal)
	case request.History && !v.History && v.Status != types.DealUnspecified:
		return transfer.Errorf(transfer.CodeNotAssigned, "deal %d stores a file, and has no pieces", id.Deal)
	case v.assigns(id.Index, p.address) && (v.History || id.MDU < min(v.CommittedMdus+lead, v.Mdus)):
		return nil
	case v.height < seen:
		return behind(v.height, seen)
	case v.Status == types.DealUnspecified && seen == 0:
		return transfer.Errorf(transfer.CodeRetry, "the provider's node, at height %d, has no deal %d", v.height, id.Deal)
	case v.Status == types.DealUnspecified:
		return transfer.Errorf(transfer.CodeNotAssigned, "there is no deal %d", id.Deal)
	case !v.Status.Live():
		return transfer.Errorf(transfer.CodeNotAssigned, "deal %d is %s", id.Deal, v.Status.Word())
	case !v.assigns(id.Index, p.address):
		return transfer.Errorf(transfer.CodeNotAssigned, "slot %d of deal %d is not assigned to %s", id.Index, id.Deal, p.address)
	case id.MDU >= v.Mdus:
		return transfer.Errorf(transfer.CodeNotAssigned, "deal %d has no MDU %d; its last is %d", id.Deal, id.MDU, v.Mdus-1)
	default:
		return transfer.Errorf(transfer.CodeRetry, "MDU %d of deal %d is not committed yet", id.MDU, id.Deal)
	}
}

func (p *provider) accept(ctx context.Context, id disks.Shard, check shardCheck, b *buffer, height int64) error {
	// Only one shard fits a header, so a stored one settles a repeat without curve arithmetic.
	if p.disks.Read(ctx, id, nil, 0) == nil {
		stored := newBuffer()
		defer stored.release()
		if p.disks.Read(ctx, id, stored[:], 0) == nil {
			if !bytes.Equal(stored[:], b[:]) {
				return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, mdu.ErrMismatch)
			}
			return p.noteWrite(p.disks.Claim(id.Slot, height))
		}
	}
	if err := check(ctx, p.cores); err != nil {
		return err
	}
	// The write may land even if the sender hangs up, and nobody sends a shard again that is held.
	if err := p.put(context.WithoutCancel(ctx), id, b, height); err != nil {
		return err
	}
	p.offers.Remove(id)
	p.tasks.uploaded(id, height)
	return nil
}

// probe drops a body, by which a client measures its link before it pays for a deal.
func (p *provider) probe(w http.ResponseWriter, r *http.Request, _ transfer.Request) error {
	if n, err := io.Copy(io.Discard, io.LimitReader(r.Body, transfer.MaxProbeSize+1)); n > transfer.MaxProbeSize {
		return transfer.Errorf(transfer.CodeTooLarge, "a probe has at most %d bytes", transfer.MaxProbeSize)
	} else if err != nil {
		return transfer.Errorf(transfer.CodeBadRequest, "the body was cut short")
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
