package availability

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	// queueWait is how long a request waits for a place before it is told to try again.
	queueWait = 5 * time.Second
	// A body must keep arriving at bodyStep for each bodyStall, so that a trickle holds no place.
	bodyStep  = 256 << 10
	bodyStall = 5 * time.Second
)

// server answers submitters and other workers.
type server struct {
	*holder
	key   worker.Key
	quota *quota
	// lastCandidate is the newest that the loop over blocks has seen.
	lastCandidate              atomic.Uint64
	uploads, pushes, downloads *throttle.Gate
}

func (s *server) routes() *http.ServeMux {
	mux := http.NewServeMux()
	for pattern, serve := range map[string]func(http.ResponseWriter, *http.Request) error{
		"POST " + backingsPath: s.serveReserve,
		"PUT " + backingsPath:  s.serveBack,
		"GET " + payloadRoute:  s.servePayload,
		"GET " + pieceRoute:    s.servePiece,
		"PUT " + pieceRoute:    s.takePiece,
	} {
		mux.HandleFunc(pattern, func(out http.ResponseWriter, r *http.Request) {
			out.Header().Set("Content-Type", "application/octet-stream")
			if err := httpapi.CheckQuery(r); err != nil {
				transfer.WriteError(out, transfer.Errorf(transfer.CodeBadRequest, "%v", err))
			} else if err := serve(out, r); err != nil {
				transfer.WriteError(out, s.explain(r, err))
			}
		})
	}
	return mux
}

// explain gives an error the code that the peer acts on, and logs one that has none.
func (s *server) explain(r *http.Request, err error) error {
	switch {
	case errors.Is(err, pack.ErrNotFound):
		return transfer.Errorf(transfer.CodeNotFound, "this worker does not hold that")
	case errors.Is(err, pack.ErrNoSpace):
		return transfer.Errorf(transfer.CodeNoSpace, "the worker's disk is full")
	case errors.Is(err, chain.ErrUnreachable):
		return transfer.Errorf(transfer.CodeRetry, "the worker's node does not answer")
	case transfer.CodeOf(err) == "" && r.Context().Err() == nil:
		s.log.Warn("cannot serve a request", "route", r.Pattern, "err", err)
	}
	return err
}

func enter(gate *throttle.Gate, r *http.Request) (leave func(), err error) {
	if leave, err = gate.Admit(r, queueWait); err != nil {
		return nil, transfer.Errorf(transfer.CodeRetry, "the worker is busy")
	}
	return leave, nil
}

func readBody(out http.ResponseWriter, r *http.Request, size int) ([]byte, error) {
	if r.ContentLength != int64(size) {
		return nil, transfer.Errorf(transfer.CodeBadRequest, "Content-Length must be %d", size)
	}
	control := http.NewResponseController(out)
	body := make([]byte, size)
	for at := 0; at < size; at += bodyStep {
		err := control.SetReadDeadline(time.Now().Add(bodyStall))
		if err == nil {
			_, err = io.ReadFull(r.Body, body[at:min(at+bodyStep, size)])
		}
		if err != nil {
			return nil, transfer.Errorf(transfer.CodeBadRequest, "the body is short or too slow")
		}
	}
	return body, control.SetReadDeadline(time.Time{})
}

// requested returns the candidate that a path names, and the member if it names one.
func (s *server) requested(r *http.Request) (c *candidate, member int, _ error) {
	id, err := strconv.ParseUint(r.PathValue("id"), 10, 64)
	if err != nil {
		return nil, 0, transfer.Errorf(transfer.CodeBadRequest, "the candidate's id must be a number")
	}
	last := s.lastCandidate.Load()
	if c, err = s.candidate(r.Context(), id); chain.IsNotFound(err) && id > last {
		return nil, 0, transfer.Errorf(transfer.CodeRetry, "the worker's node has not seen candidate %d", id)
	} else if chain.IsNotFound(err) {
		return nil, 0, transfer.Errorf(transfer.CodeNotFound, "candidate %d is past its retention", id)
	} else if err != nil || r.PathValue("member") == "" {
		return c, 0, err
	}
	members := len(c.roster.Spans)
	member, err = strconv.Atoi(r.PathValue("member"))
	if err != nil || member < 0 || member >= members {
		return nil, 0, transfer.Errorf(transfer.CodeBadRequest, "the member must be a number below %d", members)
	}
	return c, member, nil
}

func (s *server) servePayload(out http.ResponseWriter, r *http.Request) error {
	c, _, err := s.requested(r)
	if err != nil {
		return err
	}
	stored, err := s.store.open(payloadKey(c.root))
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, stored)
	}
	return err
}

// servePiece serves the worker's own piece. While the candidate is open, one that has the payload
// serves anyone's.
func (s *server) servePiece(out http.ResponseWriter, r *http.Request) error {
	c, member, err := s.requested(r)
	if err != nil {
		return err
	}
	span := c.roster.Spans[member]
	stored, err := s.store.open(pieceKey(c.root, span))
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, stored)
	}
	if err == nil || !c.Open {
		return err
	}
	leave, err := enter(s.downloads, r)
	if err != nil {
		return err
	}
	defer leave()
	encoding, err := s.ownEncoding(r.Context(), c)
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, bytes.NewReader(encoding.Piece(span)))
	}
	return err
}

// takePiece takes the worker's own piece of an open candidate from anyone, as it verifies itself.
func (s *server) takePiece(out http.ResponseWriter, r *http.Request) error {
	c, member, err := s.requested(r)
	if err != nil {
		return err
	}
	if member != s.memberOf(c) {
		return transfer.Errorf(transfer.CodeNotAssigned, "that piece is not this worker's")
	}
	if !c.Open || c.attested(member) {
		return nil
	}
	leave, err := enter(s.pushes, r)
	if err != nil {
		return err
	}
	defer leave()
	j := s.voter.job(c.Id)
	if j.held.Load() {
		return nil
	}
	j.arriving.Add(1)
	defer j.arriving.Add(-1)
	span := c.roster.Spans[member]
	body, err := readBody(out, r, c.layout.PieceSize(span))
	if err != nil {
		return err
	}
	piece, err := stripe.VerifyPiece(c.root, c.layout, span, body)
	if err != nil {
		return transfer.Errorf(transfer.CodeMismatch, "%s", err.Error())
	}
	return s.hold(c, member, piece)
}
