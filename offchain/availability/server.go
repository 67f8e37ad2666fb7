package availability

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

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

func (w *service) routes() *http.ServeMux {
	mux := http.NewServeMux()
	for pattern, serve := range map[string]func(http.ResponseWriter, *http.Request) error{
		"POST " + backingsPath: w.serveReserve,
		"PUT " + backingsPath:  w.serveBack,
		"GET " + payloadRoute:  w.servePayload,
		"GET " + pieceRoute:    w.servePiece,
		"PUT " + pieceRoute:    w.takePiece,
	} {
		mux.HandleFunc(pattern, func(out http.ResponseWriter, r *http.Request) {
			out.Header().Set("Content-Type", "application/octet-stream")
			if err := httpapi.CheckQuery(r); err != nil {
				transfer.WriteError(out, transfer.Errorf(transfer.CodeBadRequest, "%v", err))
			} else if err := serve(out, r); err != nil {
				transfer.WriteError(out, w.explain(r, err))
			}
		})
	}
	return mux
}

// explain gives an error the code that the peer acts on, and logs one that has none.
func (w *service) explain(r *http.Request, err error) error {
	switch {
	case errors.Is(err, pack.ErrNotFound):
		return transfer.Errorf(transfer.CodeNotFound, "this worker does not hold that")
	case errors.Is(err, pack.ErrNoSpace):
		return transfer.Errorf(transfer.CodeNoSpace, "the worker's disk is full")
	case errors.Is(err, chain.ErrUnreachable):
		return transfer.Errorf(transfer.CodeRetry, "the worker's node does not answer")
	case transfer.CodeOf(err) == "" && r.Context().Err() == nil:
		w.log.Warn("cannot serve a request", "route", r.Pattern, "err", err)
	}
	return err
}

func enter(gate *throttle.Gate, r *http.Request) (leave func(), err error) {
	ctx, cancel := context.WithTimeout(r.Context(), queueWait)
	defer cancel()
	if leave, err = gate.Enter(ctx, r.RemoteAddr); err != nil {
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
func (w *service) requested(r *http.Request) (c *candidate, member int, _ error) {
	id, err := strconv.ParseUint(r.PathValue("id"), 10, 64)
	if err != nil {
		return nil, 0, transfer.Errorf(transfer.CodeBadRequest, "the candidate's id must be a number")
	}
	last := w.lastCandidate.Load()
	if c, err = w.candidate(r.Context(), id); chain.IsNotFound(err) && id > last {
		return nil, 0, transfer.Errorf(transfer.CodeRetry, "the worker's node has not seen candidate %d", id)
	} else if chain.IsNotFound(err) {
		return nil, 0, transfer.Errorf(transfer.CodeNotFound, "candidate %d is past its retention", id)
	} else if err != nil || r.PathValue("member") == "" {
		return c, 0, err
	}
	if member, err = strconv.Atoi(r.PathValue("member")); err != nil || member < 0 || member >= len(c.roster.Spans) {
		return nil, 0, transfer.Errorf(transfer.CodeBadRequest, "the member must be a number below %d", len(c.roster.Spans))
	}
	return c, member, nil
}

func (w *service) servePayload(out http.ResponseWriter, r *http.Request) error {
	c, _, err := w.requested(r)
	if err != nil {
		return err
	}
	stored, err := w.store.open(payloadKey(c.root))
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, stored)
	}
	return err
}

// servePiece serves the worker's own piece. While the candidate is open, one that has the payload
// serves anyone's.
func (w *service) servePiece(out http.ResponseWriter, r *http.Request) error {
	c, member, err := w.requested(r)
	if err != nil {
		return err
	}
	span := c.roster.Spans[member]
	stored, err := w.store.open(pieceKey(c.root, span))
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, stored)
	}
	if err == nil || !c.Open {
		return err
	}
	leave, err := enter(w.downloads, r)
	if err != nil {
		return err
	}
	defer leave()
	encoding, err := w.ownEncoding(r.Context(), c)
	if err == nil {
		http.ServeContent(out, r, "", time.Time{}, bytes.NewReader(encoding.Piece(span)))
	}
	return err
}

// takePiece takes the worker's own piece of an open candidate from anyone, as it verifies itself.
func (w *service) takePiece(out http.ResponseWriter, r *http.Request) error {
	c, member, err := w.requested(r)
	if err != nil {
		return err
	}
	if member != c.roster.Set.Index(w.signer.Address()) {
		return transfer.Errorf(transfer.CodeNotAssigned, "that piece is not this worker's")
	}
	if !c.Open || c.attested(member) {
		return nil
	}
	leave, err := enter(w.pushes, r)
	if err != nil {
		return err
	}
	defer leave()
	j := w.job(c.Id)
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
	return w.hold(c, member, piece)
}
