package gateway

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// handler answers a request, or returns the error to answer with.
type handler func(http.ResponseWriter, *http.Request) error

// errCutShort wraps the failure of an answer that has begun.
var errCutShort = errors.New("the answer was cut short")

func (g *gateway) routes() http.Handler {
	mux := http.NewServeMux()
	// Searches may be slow, and must not keep the overview waiting.
	queries, searches := throttle.NewGate(maxQueries), throttle.NewGate(maxQueries)
	downloads := throttle.NewGate(g.config.MaxDownloads)
	uploads := &uploader{g, throttle.NewGate(g.config.MaxUploads), throttle.NewRates(g.config.UploadsPerMinute)}
	read := func(pattern, name string, gate *throttle.Gate, handle handler) {
		mux.Handle(pattern, g.route(name, []string{http.MethodGet, http.MethodHead}, within(gate, handle)))
	}
	read("/piece/{cid}", "piece", downloads, g.servePiece)
	read("/dir/{cid}", "dir", downloads, g.serveFolder)
	read("/dir/{cid}/{path...}", "dir", downloads, g.serveFolder)
	read("/name/{owner}/{label}", "name", downloads, g.serveName)
	read("/name/{owner}/{label}/{path...}", "name", downloads, g.serveName)
	read("/api/overview", "overview", queries, g.explorer.serveOverview)
	read("/api/search", "search", searches, g.explorer.serveSearch)
	read("/api/list", "list", searches, g.explorer.serveList)
	mux.Handle("/api/token", g.route("token", []string{http.MethodGet, http.MethodHead}, g.checkToken))
	mux.Handle("/{$}", g.route("page", []string{http.MethodGet, http.MethodHead}, servePage))
	for _, pattern := range []string{"/piece", "/piece/{$}"} {
		mux.Handle(pattern, g.route("upload", []string{http.MethodPut, http.MethodPost}, uploads.serve))
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		g.writeError(w, r, httpapi.Refuse(http.StatusNotFound,
			"there is nothing here; try %[1]s/piece/CID, %[1]s/dir/CID/ or %[1]s/name/ADDRESS/LABEL",
			publicPath(r, "")))
	})
	return mux
}

func (g *gateway) route(name string, methods []string, handle handler) http.HandlerFunc {
	allowed, active := strings.Join(methods, ", "), g.metrics.active.WithLabelValues(name)
	return func(w http.ResponseWriter, r *http.Request) {
		// All that is stored is public, and no cookie carries any right, so any site may call.
		header := w.Header()
		header.Set("Access-Control-Allow-Origin", "*")
		header.Set("Access-Control-Expose-Headers", "*")
		header.Set("Content-Security-Policy", sandbox)
		active.Inc()
		defer active.Dec()

		var err error
		switch {
		case r.Method == http.MethodOptions:
			header.Set("Access-Control-Allow-Methods", allowed)
			header.Set("Access-Control-Allow-Headers", "Authorization, *")
			w.WriteHeader(http.StatusNoContent)
		case !slices.Contains(methods, r.Method):
			header.Set("Allow", allowed)
			err = httpapi.Refuse(http.StatusMethodNotAllowed,
				"this path takes %s; files are read at /piece/CID and sent to /piece", allowed)
		default:
			err = handle(w, r)
		}
		g.conclude(w, r, name, err)
	}
}

func (g *gateway) conclude(w http.ResponseWriter, r *http.Request, route string, err error) {
	_, refused := errors.AsType[*httpapi.RefusalError](err)
	switch {
	case err == nil:
		g.metrics.requests.WithLabelValues(route, "ok").Inc()
	case errors.Is(err, errCutShort) || r.Context().Err() != nil && !refused:
		g.log.Debug("cut a request short", "path", r.URL.Path, "from", r.RemoteAddr, "err", err)
		g.metrics.requests.WithLabelValues(route, "cut_short").Inc()
		// Only a broken connection tells the client that it does not have everything.
		panic(http.ErrAbortHandler)
	default:
		g.extend(w)
		status := g.writeError(w, r, explain(err))
		if status > http.StatusInternalServerError || errors.Is(err, client.ErrUnpaid) {
			g.log.Warn("cannot answer a request", "path", r.URL.Path, "err", err)
		}
		g.metrics.requests.WithLabelValues(route, strconv.Itoa(status)).Inc()
	}
}

// extend gives the client stall-timeout for what is written next, however long the request has taken.
func (g *gateway) extend(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(g.deadline()) // fails only if the client has gone
}

func (g *gateway) deadline() time.Time { return time.Now().Add(time.Duration(g.config.StallTimeout)) }

// within runs a handler once it has a place.
func within(gate *throttle.Gate, handle handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		leave, err := gate.Admit(r, patience)
		if err != nil {
			return errBusy
		}
		defer leave()
		return handle(w, r)
	}
}

var errBusy = httpapi.Refuse(http.StatusServiceUnavailable, "the gateway is busy")

// explain gives a failure its status. A failure of several causes gets that of the first listed.
func explain(err error) error {
	if _, told := errors.AsType[*httpapi.RefusalError](err); told {
		return err
	}
	if errors.Is(err, client.ErrUnpaid) {
		return httpapi.Refuse(http.StatusPaymentRequired,
			"providers ask to be paid for this read, and %s", whyUnpaid(err))
	}
	const unavailable = http.StatusServiceUnavailable
	for _, kind := range []struct {
		status int
		causes []error
		// text replaces the error's own, if that is only the operator's business.
		text string
	}{
		{http.StatusBadGateway, []error{
			client.ErrUnavailable, transfer.ErrInconsistent, folder.ErrWrongContent, folder.ErrInvalidManifest,
		}, ""},
		{unavailable, []error{chain.ErrUnreachable, chain.ErrUnconfirmed}, "the gateway's node does not answer"},
		{unavailable, []error{client.ErrBusy, client.ErrTooSlow, payer.ErrBehind}, ""},
		{http.StatusConflict, []error{client.ErrAmbiguous}, ""},
		{http.StatusNotFound, []error{client.ErrNotFound}, ""},
		{unavailable, []error{context.Canceled, chain.ErrClosed}, "the gateway is stopping"},
		{unavailable, []error{payer.ErrFunds, sdkerrors.ErrInsufficientFunds, sdkerrors.ErrUnknownAddress},
			"the gateway's key has run out of money"},
		{unavailable, []error{types.ErrTooFewProviders, types.ErrPriceTooHigh, types.ErrDealStatus}, ""},
		{http.StatusInsufficientStorage, []error{syscall.ENOSPC, syscall.EDQUOT}, "the gateway's disk is full"},
		{http.StatusBadRequest, []error{types.ErrInvalid}, ""},
	} {
		if slices.ContainsFunc(kind.causes, func(cause error) bool { return errors.Is(err, cause) }) {
			return httpapi.Refuse(kind.status, "%s", cmp.Or(kind.text, err.Error()))
		}
	}
	return err
}

func whyUnpaid(err error) string {
	switch {
	case errors.Is(err, payer.ErrBudget):
		return "too little is left of the gateway's daily-budget"
	case errors.Is(err, payer.ErrFunds), errors.Is(err, sdkerrors.ErrInsufficientFunds):
		return "the gateway's key has run out of money"
	default:
		return "the gateway cannot pay them now"
	}
}
