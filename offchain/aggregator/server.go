package aggregator

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	filesPath = "/v1/files"
	// patience is how long a request waits for its turn, or for a receipt.
	patience = 10 * time.Second
	// trackedAddresses bounds the memory of the rate limit.
	trackedAddresses = 1 << 14
)

// status is the answer about a file. It has no receipt while the file waits.
type status struct {
	CID     piece.CID       `json:"cid"`
	Receipt *folder.Receipt `json:"receipt,omitempty"`
	// Problem says why the wait may be long.
	Problem string `json:"problem,omitempty"`
}

// refusal is an error that the client is told of, and the body that carries it.
type refusal struct {
	code    int
	Message string `json:"message"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(code int, format string, args ...any) error {
	return &refusal{code, fmt.Sprintf(format, args...)}
}

func (a *aggregator) routes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+filesPath, a.route(a.accept))
	mux.HandleFunc("GET "+filesPath+"/{cid}", a.route(a.await))
	return mux
}

func (a *aggregator) route(handle func(*http.Request) (status, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		answer, err := status{}, a.authorise(r)
		if err == nil {
			answer, err = handle(r)
		}
		if err != nil {
			a.writeError(w, err)
			return
		}
		if answer.Receipt == nil {
			if problem := a.Health(); problem != nil {
				answer.Problem = problem.Error()
			}
			w.WriteHeader(http.StatusAccepted)
		}
		_ = json.NewEncoder(w).Encode(answer) // fails only if the reader has gone
	}
}

func (a *aggregator) writeError(w http.ResponseWriter, err error) {
	told, ok := errors.AsType[*refusal](err)
	if !ok {
		a.log.Error("cannot answer a request", "err", err)
		told = &refusal{http.StatusInternalServerError, "internal error"}
	}
	switch told.code {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(told.code)
	_ = json.NewEncoder(w).Encode(told)
}

func (a *aggregator) authorise(r *http.Request) error {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	shown := sha256.Sum256([]byte(strings.TrimSpace(token)))
	if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(shown[:], a.token[:]) != 1 {
		return refuse(http.StatusUnauthorized, "the access token is missing or wrong")
	}
	return nil
}

// accept answers once the file is synced, or with the receipt that it has already.
func (a *aggregator) accept(r *http.Request) (status, error) {
	most := int64(a.config.MaxFileSize)
	tooLarge := refuse(http.StatusRequestEntityTooLarge, "it takes files of at most %s", a.config.MaxFileSize)
	if r.ContentLength > most {
		return status{}, tooLarge
	}
	if !a.rates.allow(r.RemoteAddr) {
		return status{}, refuse(http.StatusTooManyRequests, "it takes %d files a minute from one address", a.config.FilesPerMinute)
	}
	turn, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	leave, err := a.uploads.Enter(turn, r.RemoteAddr)
	if err != nil {
		return status{}, refuse(http.StatusServiceUnavailable, "it is busy")
	}
	defer leave()

	value := bytes.NewBuffer(make([]byte, timeBytes, timeBytes+max(r.ContentLength, 0)+bytes.MinRead))
	size, err := value.ReadFrom(io.LimitReader(r.Body, most+1))
	if err != nil {
		return status{}, refuse(http.StatusBadRequest, "the file was cut short")
	} else if size > most {
		return status{}, tooLarge
	}
	digest, err := aggregate.Sum(bytes.NewReader(value.Bytes()[timeBytes:]), uint64(size))
	if err != nil {
		return status{}, err
	}
	return a.enqueue(r.Context(), digest.CID, value.Bytes())
}

func (a *aggregator) enqueue(ctx context.Context, cid piece.CID, value []byte) (status, error) {
	// In this order, a file that is being sealed is seen either waiting or stored.
	if a.queue.find(cid) != nil {
		return status{CID: cid}, nil
	}
	receipt, err := a.queue.receipt(cid)
	if err != nil {
		return status{}, err
	}
	if receipt != nil {
		if lasting, err := a.lasting(ctx, receipt); err != nil {
			return status{}, refuse(http.StatusServiceUnavailable, "its node does not answer")
		} else if lasting {
			return status{CID: cid, Receipt: receipt}, nil
		}
	}
	switch err := a.queue.add(cid, value, uint64(a.config.MaxQueue)); {
	case errors.Is(err, errQueueFull):
		return status{}, refuse(http.StatusServiceUnavailable, "%v", err)
	case errors.Is(err, pack.ErrNoSpace):
		return status{}, refuse(http.StatusInsufficientStorage, "its disk is full")
	case err != nil:
		return status{}, err
	}
	a.accepted.Inc()
	return status{CID: cid}, nil
}

// await answers with a file's receipt, waiting a while for one that is to come.
func (a *aggregator) await(r *http.Request) (status, error) {
	cid, err := piece.ParseCID(r.PathValue("cid"))
	if err != nil {
		return status{}, refuse(http.StatusBadRequest, "%v", err)
	}
	if file := a.queue.find(cid); file != nil {
		ctx, cancel := context.WithTimeout(r.Context(), min(patience, time.Duration(a.config.RequestTimeout)/2))
		defer cancel()
		select {
		case <-file.left:
		case <-ctx.Done():
			return status{CID: cid}, nil
		}
	}
	receipt, err := a.queue.receipt(cid)
	if err == nil && receipt == nil {
		err = refuse(http.StatusNotFound, "it does not have %s", cid)
	}
	return status{CID: cid, Receipt: receipt}, err
}

// rates limits each IPv4 address, and each IPv6 network of 64 bits.
type rates struct {
	perMinute int
	limiters  *lru.Cache[netip.Prefix, *rate.Limiter]
}

func newRates(perMinute int) *rates {
	limiters, _ := lru.New[netip.Prefix, *rate.Limiter](trackedAddresses) // fails only for a size below 1
	return &rates{perMinute, limiters}
}

func (r *rates) allow(remote string) bool {
	from, _ := netip.ParseAddrPort(remote)
	address := from.Addr().Unmap()
	network, _ := address.Prefix(min(address.BitLen(), 64))
	limiter, found := r.limiters.Get(network)
	if !found {
		limiter = rate.NewLimiter(rate.Limit(r.perMinute)/60, r.perMinute)
		if earlier, found, _ := r.limiters.PeekOrAdd(network, limiter); found {
			limiter = earlier
		}
	}
	return limiter.Allow()
}
