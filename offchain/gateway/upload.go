package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

// packed is the answer for a file that shares a deal.
type packed struct {
	dealview.Packed
	Receipt folder.Receipt `json:"receipt"`
}

func (g *gateway) authorise(r *http.Request) error {
	if g.config.Token == "" {
		return httpapi.Refuse(http.StatusForbidden, "this gateway takes no uploads: it has no token set")
	}
	return httpapi.Authorise(r, g.config.Token)
}

// checkToken lets a client learn that its token is right before it sends a file.
func (g *gateway) checkToken(w http.ResponseWriter, r *http.Request) error {
	err := g.authorise(r)
	if err == nil {
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// uploader stores what clients send, at the gateway's cost.
type uploader struct {
	*gateway
	places *throttle.Gate
	rates  *throttle.Rates
}

// serve refuses all that it can before it reads the body.
func (u *uploader) serve(w http.ResponseWriter, r *http.Request) error {
	if err := u.authorise(r); err != nil {
		return err
	}
	if err := httpapi.CheckQuery(r, "duration", "renew", "slots"); err != nil {
		return err
	}
	term, err := u.termOf(r)
	slots, slotsErr := httpapi.SlotsOf(r)
	renew, given, renewErr := httpapi.RenewOf(r)
	switch {
	case err != nil || slotsErr != nil || renewErr != nil:
		return cmp.Or(err, slotsErr, renewErr)
	case r.ContentLength > int64(u.config.MaxUploadSize):
		return u.tooLarge()
	case strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "multipart/form-data"):
		return httpapi.Refuse(http.StatusUnsupportedMediaType,
			"send the file itself as the body, not a form: curl -T FILE")
	case r.Header.Get("Content-Range") != "":
		return httpapi.Refuse(http.StatusBadRequest, "an upload cannot be resumed; send the whole file")
	case !u.rates.Allow(r.RemoteAddr):
		return httpapi.Refuse(http.StatusTooManyRequests,
			"the gateway takes %d uploads a minute from one address", u.config.UploadsPerMinute)
	}
	// Uploads are long, so one waits for a place as long as any request may take.
	leave, err := u.places.Admit(r, time.Duration(u.config.RequestTimeout))
	if err != nil {
		return errBusy
	}
	defer leave()
	renew = renew || !given && term == 0 && u.config.Renew
	return u.store(w, r, client.PutOptions{Term: term, Slots: cmp.Or(slots, u.config.Slots), Renew: renew})
}

func (u *uploader) tooLarge() error {
	return httpapi.Refuse(http.StatusRequestEntityTooLarge,
		"the gateway takes uploads of at most %s", u.config.MaxUploadSize)
}

// termOf returns 0 if the request leaves the term to the gateway.
func (u *uploader) termOf(r *http.Request) (time.Duration, error) {
	if !r.URL.Query().Has("duration") {
		return 0, nil
	}
	term, err := human.ParseDuration(r.URL.Query().Get("duration"))
	if err != nil || term <= 0 || term > time.Duration(u.config.Term) {
		return 0, httpapi.Refuse(http.StatusBadRequest,
			"duration must be a time such as 12h, and at most %s", u.config.Term)
	}
	return term, nil
}

// store takes options whose Term is zero unless the request named one.
func (u *uploader) store(w http.ResponseWriter, r *http.Request, options client.PutOptions) error {
	file, err := os.CreateTemp(u.home, ".upload-")
	if err != nil {
		return err
	}
	defer file.Close()
	// Without a name it goes with the process, however that ends.
	_ = os.Remove(file.Name())
	size, err := u.receive(w, r, file)
	if err != nil {
		return err
	}
	cid, err := client.Sum(u.life, file, size)
	if err != nil {
		return err
	}
	if u.refusals.Refuses(cid.Root) {
		return httpapi.RefuseContent(cid.Name())
	}
	options.CID = &cid
	// From here on the work outlasts the request: a deal that is paid for should be finished.
	shared := u.config.Aggregator != "" && options.Term == 0
	options.Term = cmp.Or(options.Term, time.Duration(u.config.Term))
	if shared && size <= int64(u.config.SmallFileSize) {
		answer, err := u.pack(io.NewSectionReader(file, 0, size), options)
		if err == nil {
			u.created(w, r, answer.Summary)
			httpapi.WriteJSON(w, http.StatusOK, answer)
			return nil
		}
		u.log.Warn("the aggregator failed, so the file gets a deal of its own", "err", err)
	}
	stored, err := u.put(w, file, options)
	if err != nil {
		return err
	}
	answer := dealview.NewPut(stored.Deal, stored.Created, stored.Extended)
	u.created(w, r, answer.Summary)
	httpapi.WriteJSON(w, http.StatusOK, answer)
	return nil
}

func (u *uploader) created(w http.ResponseWriter, r *http.Request, file dealview.Summary) {
	u.log.Info("stored an upload", "cid", file.CID, "size", file.Size, "deal", file.DealID)
	u.metrics.stored.Add(float64(file.Size))
	u.extend(w)
	w.Header().Set("Location", publicPath(r, "/piece/"+file.CID))
}

// receive copies the body to a file.
func (u *uploader) receive(w http.ResponseWriter, r *http.Request, file io.Writer) (size int64, _ error) {
	control, buffer := http.NewResponseController(w), make([]byte, stallBytes)
	u.extend(w) // for "100 Continue"
	for filled := 0; ; {
		if filled == 0 {
			_ = control.SetReadDeadline(u.deadline()) // fails only if the client has gone
		}
		n, err := r.Body.Read(buffer[filled:])
		size += int64(n)
		if size > int64(u.config.MaxUploadSize) {
			return 0, u.tooLarge()
		}
		if _, err := file.Write(buffer[filled : filled+n]); err != nil {
			return 0, err
		}
		filled = (filled + n) % len(buffer)
		switch {
		case err == io.EOF:
			return size, nil
		case err != nil:
			u.extend(w)
			return 0, httpapi.Refuse(http.StatusBadRequest,
				"the upload stalled or was cut short after %d bytes; nothing was stored", size)
		}
	}
}

func (u *uploader) pack(file io.Reader, options client.PutOptions) (packed, error) {
	data, err := io.ReadAll(file)
	if err != nil {
		return packed{}, err
	}
	ctx, cancel := context.WithCancelCause(u.life)
	defer cancel(nil)
	remote := aggregator.Remote{
		URL: u.config.Aggregator, Token: u.config.AggregatorToken, Slots: options.Slots, Renew: options.Renew,
		Waiting: func(problem string) {
			if problem != "" {
				cancel(errors.New(problem))
			}
		},
	}
	limited, stop := context.WithTimeout(ctx, maxPackTime)
	defer stop()
	receipt, deal, err := remote.Store(limited, u.client, data)
	// The deal is looked at a moment after the aggregator has seen to its term.
	if term := options.Term; err == nil && time.Until(deal.Expires) < term-term/100-time.Minute {
		err = fmt.Errorf("its deal %d ends before the gateway's term", deal.Id)
	}
	return packed{dealview.NewPacked(receipt.CID, deal), receipt}, err
}

// maxPackTime is how long an aggregator has to store a file.
const maxPackTime = 10 * time.Minute

// put stores a file in a deal of its own, within the budget. A deal that it has already costs only what
// it lacks in width and term.
func (u *uploader) put(w http.ResponseWriter, file io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	stored, err := u.payer.Put(u.life, payer.NewData, file, options)
	switch {
	case errors.Is(err, payer.ErrWholeBudget):
		return nil, httpapi.Refuse(http.StatusPaymentRequired, "the gateway cannot pay for the deal: %v", err)
	case errors.Is(err, payer.ErrBudget):
		return nil, httpapi.RefuseForToday(w, "the gateway cannot pay for the deal: %v", err)
	}
	return stored, err
}
