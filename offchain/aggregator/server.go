package aggregator

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	filesPath = "/v1/files"
	// patience is how long a request waits for its turn, or for a receipt.
	patience = 10 * time.Second
	// lookTime is how long it waits for the node to give the balances.
	lookTime = 2 * time.Second
)

// status is the answer about a file. It has no receipt while the file waits.
type status struct {
	CID     piece.CID       `json:"cid"`
	Receipt *folder.Receipt `json:"receipt,omitempty"`
	// Problem says why the wait may be long.
	Problem string `json:"problem,omitempty"`
}

func (a *aggregator) routes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+filesPath, a.route(a.accept))
	mux.HandleFunc("GET "+filesPath+"/{cid}", a.route(a.await))
	return mux
}

func (a *aggregator) route(handle func(*http.Request) (status, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answer, err := status{}, httpapi.Authorise(r, a.token)
		if err == nil {
			answer, err = handle(r)
		}
		switch {
		case err != nil:
			httpapi.WriteError(w, a.log, err)
		case answer.Receipt != nil:
			httpapi.WriteJSON(w, http.StatusOK, answer)
		default:
			if problem := a.sealingProblem(); problem != nil {
				answer.Problem = problem.Error()
			}
			httpapi.WriteJSON(w, http.StatusAccepted, answer)
		}
	}
}

// accept answers once the file is synced, or with the receipt that it has already.
func (a *aggregator) accept(r *http.Request) (status, error) {
	most := int64(a.config.MaxFileSize)
	tooLarge := httpapi.Refuse(http.StatusRequestEntityTooLarge, "it takes files of at most %s", a.config.MaxFileSize)
	if r.ContentLength > most {
		return status{}, tooLarge
	}
	if err := httpapi.CheckQuery(r, "renew", "slots"); err != nil {
		return status{}, err
	}
	if slots, err := httpapi.SlotsOf(r); err != nil {
		return status{}, err
	} else if offered := cmp.Or(a.config.Slots, mdu.Slots); slots > offered {
		return status{}, httpapi.Refuse(http.StatusBadRequest, "its deals have %d slots, not %d", offered, slots)
	}
	if renew, _, err := httpapi.RenewOf(r); err != nil {
		return status{}, err
	} else if renew && !a.config.Renew {
		return status{}, httpapi.Refuse(http.StatusBadRequest, "its deals are not renewed")
	}
	if !a.rates.Allow(r.RemoteAddr) {
		return status{}, httpapi.Refuse(http.StatusTooManyRequests,
			"it takes %d files a minute from one address", a.config.FilesPerMinute)
	}
	turn, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	leave, err := a.uploads.Enter(turn, r.RemoteAddr)
	if err != nil {
		return status{}, httpapi.Refuse(http.StatusServiceUnavailable, "it is busy")
	}
	defer leave()

	file, err := sealer.ReadFile(io.LimitReader(r.Body, most+1), r.ContentLength)
	if err != nil {
		return status{}, httpapi.Refuse(http.StatusBadRequest, "the file was cut short")
	} else if int64(file.CID.Size) > most {
		return status{}, tooLarge
	}
	if a.refusals.Refuses(file.CID.Root) {
		return status{}, httpapi.RefuseContent(file.CID.Name())
	}
	file.Party = throttle.SourceOf(r.RemoteAddr)
	return a.enqueue(r.Context(), file)
}

func (a *aggregator) enqueue(ctx context.Context, file sealer.File) (status, error) {
	cid := file.CID
	// In this order, a file that is being sealed is seen either waiting or stored.
	if a.queue.Leaving(cid) != nil {
		return status{CID: cid}, nil
	}
	receipt, err := a.receipt(cid)
	if err != nil {
		return status{}, err
	}
	if receipt != nil {
		lasting, err := a.lasting(ctx, receipt)
		if err != nil {
			return status{}, refusalFor(err)
		}
		if lasting {
			return status{CID: cid, Receipt: receipt}, nil
		}
	}
	if err := a.add(ctx, file); err != nil {
		return status{}, refusalFor(err)
	}
	a.accepted.Inc()
	return status{CID: cid}, nil
}

// add refuses a file that the aggregator knows it cannot pay for. If its node does not answer, it goes by the
// balances that it saw last.
func (a *aggregator) add(ctx context.Context, file sealer.File) error {
	if a.payer.Cost(sealer.LoadOf(file.CID.Size)) == 0 {
		a.look(ctx)
	}
	if err := a.checkPrice(file.CID.Size); err != nil {
		return err
	}
	err := a.queue.Add(file, uint64(a.config.MaxQueue), a.payer.Admit)
	if errors.Is(err, payer.ErrFunds) {
		// Its key may just have been sent more.
		a.look(ctx)
		return a.queue.Add(file, uint64(a.config.MaxQueue), a.payer.Admit)
	}
	return err
}

// checkPrice refuses a file of that size if a deal for it alone would cost more than max-price.
func (a *aggregator) checkPrice(size uint64) error {
	cost := a.payer.Cost(sealer.LoadOf(size))
	if a.config.MaxPrice != 0 && cost > a.config.MaxPrice {
		return types.ErrPriceTooHigh.Wrapf("a deal costs %d%s, above max-price", cost, types.Denom)
	}
	return nil
}

func (a *aggregator) look(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookTime)
	defer cancel()
	_ = a.payer.Look(ctx) // The payer's own loop reports a node that does not answer.
}

// refusalFor gives a failure its status, if it is one that the sender is to be told of.
func refusalFor(err error) error {
	switch {
	case errors.Is(err, sealer.ErrFull), errors.Is(err, payer.ErrBehind):
		return httpapi.Refuse(http.StatusServiceUnavailable, "%v", err)
	case errors.Is(err, chain.ErrUnreachable), errors.Is(err, chain.ErrUnconfirmed), errors.Is(err, context.Canceled):
		return httpapi.Refuse(http.StatusServiceUnavailable, "its node does not answer")
	case payer.TooDear(err):
		return httpapi.Refuse(http.StatusPaymentRequired, "it cannot pay for the file: %v", err)
	case errors.Is(err, pack.ErrNoSpace):
		return httpapi.Refuse(http.StatusInsufficientStorage, "its disk is full")
	}
	return err
}

// await answers with a file's receipt, waiting a while for one that is to come.
func (a *aggregator) await(r *http.Request) (status, error) {
	cid, err := piece.ParseCID(r.PathValue("cid"))
	if err != nil {
		return status{}, httpapi.Refuse(http.StatusBadRequest, "%v", err)
	}
	if a.refusals.Refuses(cid.Root) {
		return status{}, httpapi.RefuseContent(cid.Name())
	}
	if left := a.queue.Leaving(cid); left != nil {
		ctx, cancel := context.WithTimeout(r.Context(), min(patience, time.Duration(a.config.RequestTimeout)/2))
		defer cancel()
		select {
		case <-left:
		case <-ctx.Done():
			return status{CID: cid}, nil
		}
	}
	receipt, err := a.receipt(cid)
	if err == nil && receipt == nil {
		err = httpapi.Refuse(http.StatusNotFound, "it does not have %s", cid)
	}
	return status{CID: cid, Receipt: receipt}, err
}
