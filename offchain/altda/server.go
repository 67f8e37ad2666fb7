// Package altda lets a rollup of the OP Stack keep its batches on NilStore. Run is the Alt-DA server that
// its batcher and its nodes talk to; Reader reads what a Commitment names without one.
//
// A put is admitted, paid for and made available with the validators, and then synced to a queue (submit.go). The
// queue's sealer moves payloads into deals (writer.go), and a second loop fetches again any that the disk has lost
// (recovery.go). All of it reaches the world through the interfaces in reader.go and writer.go, keeps its files in
// the home, and takes its time from package time. It stops when its context ends, and may be killed at any point.
//
// docs/guide/rollups.md has the rules and the limits.
package altda

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/reads"
)

// minWeight is the least that a request counts in max-in-flight, which bounds their number too.
const minWeight = 512 << 10

// Run is an Alt-DA server with its files in home, where it makes a key if it needs one. It returns nil once
// ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) (err error) {
	if err := config.Validate(); err != nil {
		return err
	}
	node, err := config.Await(ctx, log)
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer node.Close()
	options := availability.Options{AllowPrivate: config.AllowPrivate, Mirrors: config.Mirrors}
	validators := availability.NewClient(node, options)
	reading := &payer.Reading{Use: payer.NewData}
	wallet, err := openWallet(home, config, node, reading)
	if err != nil {
		return err
	}
	s := newService(config, newReader(node, validators, options, wallet), log)
	defer s.reader.Close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	metrics := prometheus.WrapRegistererWithPrefix("nilstore_alt_da_", server.Metrics)
	metrics.MustRegister(s.requests)
	checks := []health.Check{health.NewNode(node).Check()}
	if !config.ReadOnly {
		var l link
		if l, err = newLink(home, config, node, validators); err != nil {
			return err
		}
		defer l.Client.Close()
		if s.writer, err = openWriter(ctx, home, config, s.reader, l, log); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, s.writer.close()) }()
		reading.Payer = s.writer.payer
		s.writer.register(metrics)
		checks = append(checks, health.Paying(node, l.Signer, s.writer.payer)...)
		checks = append(checks, health.Disk(worker.InHome(home, config.Store), sealer.ChunkSize))
	}
	s.monitor = health.NewMonitor(log, checks...)
	return server.Run(ctx, s)
}

// openWallet pays from the server's budget. One that only reads has none, and uses the home's reading key, if any.
func openWallet(home string, config Config, node *chain.Client, reading *payer.Reading) (*reads.Wallet, error) {
	if config.ReadOnly {
		return reads.InHome(home, node)
	}
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return nil, err
	}
	return reading.Wallet(key, reads.Connected(node)), nil
}

// service is the running worker.
type service struct {
	*http.ServeMux
	config  Config
	log     *slog.Logger
	reader  *Reader
	monitor *health.Monitor
	// writer is nil in a server that is read-only.
	writer *writer
	// putting and getting bound the bytes in memory. They are apart so that a backlog of puts holds up no reader.
	putting, getting *throttle.Gate
	requests         *prometheus.CounterVec
}

func newService(config Config, reader *Reader, log *slog.Logger) *service {
	s := &service{
		ServeMux: http.NewServeMux(), config: config, log: log, reader: reader,
		putting: throttle.NewGate(int(config.MaxInFlight)), getting: throttle.NewGate(int(config.MaxInFlight)),
		requests: prometheus.NewCounterVec(
			prometheus.CounterOpts{Name: "requests_total", Help: "Requests that were answered."},
			[]string{"route", "status"}),
	}
	s.route("POST /put", "put", s.put)
	s.route("POST /put/{commitment...}", "put", s.put)
	s.route("GET /get/{commitment...}", "get", s.get)
	// A rollup takes any 404 for a payload that does not exist, so a wrong URL must not get one.
	s.route("/", "other", func(context.Context, http.ResponseWriter, *http.Request) error {
		return httpapi.Refuse(http.StatusBadRequest, "an Alt-DA server answers POST /put and GET /get/COMMITMENT")
	})
	return s
}

// route has a handler give up in time to say why. What is not a refusal is an outage.
func (s *service) route(pattern, name string, handle func(context.Context, http.ResponseWriter, *http.Request) error) {
	s.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), time.Duration(s.config.RequestTimeout)/10*9)
		defer cancel()
		status := http.StatusOK
		if err := handle(ctx, w, r); err != nil {
			if _, refused := errors.AsType[*httpapi.RefusalError](err); !refused {
				s.log.Warn("cannot answer a request", "route", name, "err", err)
				err = httpapi.Refuse(http.StatusServiceUnavailable, "%v", err)
			}
			status = httpapi.WriteError(w, s.log, err)
		}
		s.requests.WithLabelValues(name, strconv.Itoa(status)).Inc()
	})
}

func writeBytes(w http.ResponseWriter, data []byte) {
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(len(data)))
	_, _ = w.Write(data) // fails only if the reader has gone
}

// hold waits until there is room for a payload of that size. One remote address gets at most half of it.
func hold(ctx context.Context, room *throttle.Gate, r *http.Request, size int64) (release func(), _ error) {
	release, err := room.EnterWith(ctx, r.RemoteAddr, max(size, minWeight))
	if err != nil {
		return nil, httpapi.Refuse(http.StatusServiceUnavailable, "it is busy")
	}
	return release, nil
}

var errTooLarge = httpapi.Refuse(http.StatusRequestEntityTooLarge, "a payload has at most 64 MiB")

func (s *service) put(ctx context.Context, w http.ResponseWriter, r *http.Request) error {
	if err := httpapi.CheckQuery(r); err != nil {
		return err
	}
	size := r.ContentLength
	switch {
	case s.writer == nil:
		return httpapi.Refuse(http.StatusForbidden, "it is read-only")
	case r.Header.Get("Origin") != "":
		// Any web page could otherwise have a browser on this machine spend the server's money.
		return httpapi.Refuse(http.StatusForbidden, "it takes no payloads from browsers")
	case r.PathValue("commitment") != "":
		return httpapi.Refuse(http.StatusBadRequest,
			"it makes commitments itself; run the batcher with --altda.da-service")
	case size > availability.MaxPayload:
		return errTooLarge
	case size < 0:
		size = availability.MaxPayload
	}
	release, err := hold(ctx, s.putting, r, size)
	if err != nil {
		return err
	}
	file, err := readPayload(r)
	if err != nil {
		release()
		return err
	}
	file.Party = throttle.SourceOf(r.RemoteAddr)
	commitment, err := s.writer.put(ctx, file, release)
	if err == nil {
		writeBytes(w, commitment.Bytes())
	}
	return err
}

func readPayload(r *http.Request) (sealer.File, error) {
	file, err := sealer.ReadFile(io.LimitReader(r.Body, availability.MaxPayload+1), r.ContentLength)
	switch {
	case err != nil:
		return file, httpapi.Refuse(http.StatusBadRequest, "the payload was cut short")
	case file.CID.Size == 0:
		return file, httpapi.Refuse(http.StatusBadRequest, "the payload is empty")
	case file.CID.Size > availability.MaxPayload:
		return file, errTooLarge
	}
	return file, nil
}

func (s *service) get(ctx context.Context, w http.ResponseWriter, r *http.Request) error {
	var c Commitment
	if err := c.UnmarshalText([]byte(r.PathValue("commitment"))); errors.Is(err, ErrNoPayload) {
		return httpapi.Refuse(http.StatusNotFound, "%v", err)
	} else if err != nil {
		return httpapi.Refuse(http.StatusBadRequest, "%v", err)
	}
	release, err := hold(ctx, s.getting, r, int64(c.CID.Size))
	if err != nil {
		return err
	}
	defer release()
	payload, err := s.read(ctx, c)
	if errors.Is(err, ErrNoPayload) {
		return httpapi.Refuse(http.StatusNotFound, "%v", err)
	} else if err == nil {
		writeBytes(w, payload)
	}
	return err
}

func (s *service) read(ctx context.Context, c Commitment) ([]byte, error) {
	if s.writer != nil {
		if payload, err := s.writer.queue.Read(c.CID); err == nil {
			return payload, nil
		}
	}
	return s.reader.Get(ctx, c)
}

// Run implements httpserver.Service.
func (s *service) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	if s.writer != nil {
		loops.Go(func() { s.writer.run(ctx) })
	}
	s.monitor.Run(ctx)
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (s *service) Health() error {
	if s.writer == nil {
		return s.monitor.Err()
	}
	return s.monitor.Err(s.writer.health())
}
