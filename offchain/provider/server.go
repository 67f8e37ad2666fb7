package provider

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// patience is how long a request waits for a place or for the node before it is told to retry.
const patience = 4 * time.Second

// handler answers a parsed request, or returns the error to answer with.
type handler func(http.ResponseWriter, *http.Request, transfer.Request) error

// server answers the protocol of package transfer: it takes uploads and offers, and serves what is stored.
type server struct {
	address   string
	node      chainview.Node
	view      *chainview.View
	store     *store
	offers    *offers.Store
	repairer  *repair.Repairer
	verifier  *shard.Verifier
	committer kzg.Committer
	log       *slog.Logger
	requests  *prometheus.CounterVec
	committed prometheus.Counter

	uploads *throttle.Gate
	readers *readers
	// committing admits one offered shard at a time, whose blobs are spread over the cores.
	committing *semaphore.Weighted
}

func (s *server) routes() *http.ServeMux {
	mux := http.NewServeMux()
	s.route(mux, transfer.RoutePutShard, "upload", s.upload)
	s.route(mux, transfer.RouteOffer, "offer", s.offer)
	s.route(mux, transfer.RoutePutHeader, "header_upload", s.uploadHeader)
	s.route(mux, transfer.RouteCommitments, "commitments", s.download(s.serveCommitments))
	s.route(mux, transfer.RouteShard, "shard", s.serveShard)
	s.route(mux, transfer.RouteBlob, "blob", s.serveBlob)
	s.route(mux, transfer.RouteHeader, "header", s.download(s.serveHeader))
	s.route(mux, transfer.RouteHeld, "held", s.download(s.serveHeld))
	s.route(mux, transfer.RoutePutPiece, "piece_upload", s.upload)
	s.route(mux, transfer.RouteHistoryRecord, "record", s.serveShard)
	s.route(mux, transfer.RoutePieceHeader, "piece_header", s.download(s.servePieceHeader))
	s.route(mux, transfer.RouteProbe, "probe", s.probe)
	return mux
}

func (s *server) route(mux *http.ServeMux, pattern, name string, handle handler) {
	succeeded := s.requests.WithLabelValues(name, "ok")
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		request, err := parseRequest(r)
		if err == nil {
			err = handle(w, r, request)
		}
		if err == nil {
			succeeded.Inc()
			return
		}
		code := transfer.CodeOf(err)
		if code == "" && r.Context().Err() == nil {
			code = transfer.CodeInternal
			s.log.Error("cannot answer a request", "method", r.Method, "path", r.URL.Path, "err", err)
		} else if code == "" {
			code = "abandoned"
		} else {
			s.log.Debug("refused a request", "method", r.Method, "path", r.URL.Path, "from", r.RemoteAddr, "err", err)
		}
		s.requests.WithLabelValues(name, string(code)).Inc()
		if !errors.Is(err, errCutShort) {
			transfer.WriteError(w, err)
		}
	})
}

func parseRequest(r *http.Request) (transfer.Request, error) {
	if err := httpapi.CheckQuery(r); err != nil {
		return transfer.Request{}, transfer.Errorf(transfer.CodeBadRequest, "%v", err)
	}
	return transfer.ParseRequest(r)
}

func shardOf(request transfer.Request) disks.Shard {
	return disks.NewSlot(types.DealID(request.Deal), uint32(request.Slot)).Shard(request.MDU)
}

func enter(gate *throttle.Gate, r *http.Request) (leave func(), err error) {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	if leave, err = gate.Enter(ctx, r.RemoteAddr); err != nil {
		return nil, transfer.Errorf(transfer.CodeRetry, "the provider is busy")
	}
	return leave, nil
}

// download bounds the memory of the answers that have no blobs, and so cost nothing.
func (s *server) download(handle handler) handler {
	return func(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
		leave, err := enter(s.readers.all, r)
		if err != nil {
			return err
		}
		defer leave()
		return handle(w, r, request)
	}
}

func (s *server) serveShard(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	w.Header().Set("Accept-Ranges", "bytes")
	first, end, partial := httpapi.ParseRange(r.Header.Get("Range"), mdu.ShardSize)
	if first >= end {
		w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", mdu.ShardSize))
		return transfer.Errorf(transfer.CodeBadRange, "the range is outside the shard's %d bytes", mdu.ShardSize)
	}
	return s.serveBlobs(w, r, shardOf(request), int(first), int(end), partial)
}

func (s *server) serveBlob(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	return s.serveBlobs(w, r, shardOf(request), request.Row*kzg.BlobSize, (request.Row+1)*kzg.BlobSize, false)
}

// serveBlobs charges a HEAD for one blob, as it has the shard read but not sent.
func (s *server) serveBlobs(w http.ResponseWriter, r *http.Request, id disks.Shard, first, end int, part bool) error {
	size := int64(end - first)
	if r.Method == http.MethodHead {
		size = 1
	}
	return s.readers.serve(r, id.Deal, size, func() error { return s.servePart(r.Context(), w, id, first, end, part) })
}

func (s *server) serveHeader(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	slots, err := s.store.SlotsOf(r.Context(), types.DealID(request.Deal))
	if err != nil {
		return err
	}
	for _, slot := range slots {
		err := s.servePart(r.Context(), w, slot.Shard(request.MDU), mdu.ShardSize, len(shard.Buffer{}), false)
		if transfer.CodeOf(err) != transfer.CodeNotFound {
			return err
		}
	}
	return transfer.Errorf(transfer.CodeNotFound,
		"the provider does not hold the header of MDU %d of deal %d", request.MDU, request.Deal)
}

func (s *server) servePieceHeader(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	return s.servePart(r.Context(), w, shardOf(request), mdu.ShardSize, mdu.ShardSize+segment.PieceHeaderSize, false)
}

func (s *server) serveHeld(w http.ResponseWriter, r *http.Request, request transfer.Request) error {
	mdus, err := s.store.List(r.Context(), shardOf(request).Slot)
	if err != nil {
		return err
	}
	var held transfer.Held
	for _, index := range mdus {
		held.Add(index)
	}
	w.Header().Set("Cache-Control", "no-store")
	s.send(w, http.StatusOK, held)
	return nil
}

// servePart reads before it answers, so that damage is an error and not a body cut short.
func (s *server) servePart(
	ctx context.Context, w http.ResponseWriter, id disks.Shard, first, end int, partial bool,
) error {
	// With a deadline, requests do not pile up behind a disk that hangs.
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := s.store.Lend(ctx, id, first, end-first, func(part []byte) {
		status := http.StatusOK
		if partial {
			status = http.StatusPartialContent
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, end-1, mdu.ShardSize))
		}
		s.send(w, status, part)
	})
	switch {
	case errors.Is(err, disks.ErrAway):
		return transfer.Errorf(transfer.CodeNotFound, "the provider cannot read the disk that has %s", id)
	case errors.Is(err, pack.ErrCorrupt):
		s.repairer.Damaged(id)
		return transfer.Errorf(transfer.CodeNotFound, "the provider's copy of %s is damaged", id)
	case errors.Is(err, pack.ErrNotFound):
		return transfer.Errorf(transfer.CodeNotFound, "the provider does not hold %s", id)
	}
	return err
}

func (s *server) send(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the reader has gone
}
