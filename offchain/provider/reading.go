package provider

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/refusing"
	"github.com/nilchain/nilchain/offchain/provider/internal/successor"
	"github.com/nilchain/nilchain/offchain/provider/internal/till"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// readKind is how a read is paid for.
type readKind string

const (
	readPaid      readKind = "paid"
	readFree      readKind = "free"
	readSuccessor readKind = "successor"
)

// readers decides who may read blobs, and in what order.
type readers struct {
	successors *successor.Desk
	refuser    *refusing.Refuser
	till       *till.Till
	allowance  *till.Allowance
	// A free read takes one of the unpaid places before it queues for one of all. There are half as many, so the
	// others never wait behind more than that.
	all, unpaid *throttle.Gate

	bytes   *prometheus.CounterVec
	serving atomic.Int64
}

// busy reports whether any blobs are being served.
func (d *readers) busy() bool { return d.serving.Load() > 0 }

// serve runs send, which answers with that many bytes of a deal's blobs, once they are paid for and have a place.
func (d *readers) serve(r *http.Request, deal types.DealID, size int64, send func() error) error {
	kind, refund, err := d.charge(r, deal, transfer.BlobsIn(size))
	if err != nil {
		return err
	}
	if err := d.inTurn(r, kind, send); err != nil {
		refund()
		return err
	}
	d.bytes.WithLabelValues(string(kind)).Add(float64(size))
	return nil
}

// charge serves a successor even what is refused, so that refusals cannot destroy a file. A voucher that it does not
// take leaves the reader the free allowance, unless only its total is behind.
func (d *readers) charge(r *http.Request, deal types.DealID, blobs uint64) (_ readKind, refund func(), _ error) {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	if pass := r.Header.Get(transfer.PassHeader); pass != "" {
		if refund := d.successors.Admit(ctx, pass, deal, blobs); refund != nil {
			return readSuccessor, refund, nil
		}
	}
	if err := d.refuser.Check(ctx, deal); err != nil {
		return "", nil, err
	}
	var untaken error
	if voucher := r.Header.Get(transfer.VoucherHeader); voucher != "" {
		refund, untaken = d.till.Charge(ctx, voucher, blobs)
		refusal, _ := errors.AsType[*transfer.Error](untaken)
		if refusal == nil || refusal.Code != transfer.CodePayment || refusal.Tab != nil {
			return readPaid, refund, untaken
		}
	}
	refund, err := d.allowance.Charge(r.RemoteAddr, int64(blobs)*kzg.BlobSize)
	if err != nil {
		return "", nil, cmp.Or(untaken, err)
	}
	return readFree, refund, nil
}

func (d *readers) inTurn(r *http.Request, kind readKind, send func() error) error {
	if kind == readFree {
		leave, err := enter(d.unpaid, r)
		if err != nil {
			return err
		}
		defer leave()
	}
	leave, err := enter(d.all, r)
	if err != nil {
		return err
	}
	defer leave()
	d.serving.Add(1)
	defer d.serving.Add(-1)
	return send()
}

// admitFile is for a file that the catalog fetches from its aggregate's providers, which is always a free read.
func (d *readers) admitFile(r *http.Request, places []transfer.Place) error {
	var largest uint64
	for _, place := range places {
		if err := d.refuser.Check(r.Context(), types.DealID(place.Deal)); err != nil {
			return err
		}
		largest = max(largest, place.Size)
	}
	_, err := d.allowance.Charge(r.RemoteAddr, int64(largest))
	return err
}
