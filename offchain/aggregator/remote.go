package aggregator

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	requestTime = 2 * time.Minute
	// outage is how long Store bears with an aggregator that is busy or restarting.
	outage = time.Minute
	// nodeLag is how far the client's node may be behind the aggregator's.
	nodeLag = 15 * time.Second
	pause   = 250 * time.Millisecond
	// maxSends bounds how often a file is sent to an aggregator that loses it.
	maxSends = 3
)

// ErrUnauthorised reports a missing or wrong access token.
var ErrUnauthorised = errors.New("the access token is missing or wrong")

// Remote is someone's aggregator.
type Remote struct {
	// URL is where it listens; with no scheme, on plain HTTP.
	URL   string
	Token string
	// Slots, if set, is the fewest that the shared deal may have.
	Slots int
	// Renew demands a deal that the chain renews, at the aggregator's cost.
	Renew bool
	// Waiting, if set, is called when the aggregator has taken the file, and again
	// if it reports a problem. Its text is safe to print.
	Waiting func(problem string)
}

// ParseURL returns an aggregator's address in one spelling.
func ParseURL(text string) (string, error) {
	full := strings.TrimSpace(text)
	if !strings.Contains(full, "://") {
		full = "http://" + full
	}
	u, err := url.Parse(full)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil ||
		strings.ContainsAny(full, "?#") {
		return "", fmt.Errorf("%.100q is not an aggregator's address, such as https://pack.example.org", text)
	}
	u.Host = strings.ToLower(u.Host)
	return strings.TrimRight(u.String(), "/"), nil
}

// Store sends a file and waits for its deal. It takes nothing on the aggregator's
// word: the receipt is for these bytes, and is checked on chain through verifier.
// It can be repeated, and the file is stored once.
func (r Remote) Store(ctx context.Context, verifier *client.Client, data []byte) (folder.Receipt, client.Deal, error) {
	var err error
	if r.URL, err = ParseURL(r.URL); err != nil {
		return folder.Receipt{}, client.Deal{}, err
	}
	cid, err := piece.Sum(bytes.NewReader(data))
	if err != nil {
		return folder.Receipt{}, client.Deal{}, err
	}
	receipt, err := r.receipt(ctx, cid, data)
	if err == nil && receipt.CID != cid {
		err = fmt.Errorf("%w: it is for %s, not %s", folder.ErrInvalidReceipt, receipt.CID, cid)
	}
	if err != nil {
		return folder.Receipt{}, client.Deal{}, fmt.Errorf("aggregator %s: %w", r.URL, err)
	}
	deal, err := r.check(ctx, verifier, *receipt)
	if err != nil {
		return folder.Receipt{}, client.Deal{}, err
	}
	receipt.DealID = uint64(deal.Id)
	return *receipt, deal, nil
}

// check waits for a node that is a little behind to show the deal, and its renewal.
func (r Remote) check(ctx context.Context, verifier *client.Client, receipt folder.Receipt) (client.Deal, error) {
	for began := time.Now(); ; {
		deal, err := verifier.CheckReceipt(ctx, receipt)
		mayPass := err == nil || errors.Is(err, client.ErrNotFound)
		switch {
		case err != nil:
			err = fmt.Errorf("checking the receipt from aggregator %s: %w", r.URL, err)
		case len(deal.Slots) < r.Slots:
			return deal, fmt.Errorf("aggregator %s has put the file in deal %d, which has %d slots, not %d",
				r.URL, deal.Id, len(deal.Slots), r.Slots)
		case r.Renew && !deal.Renews():
			err = fmt.Errorf("aggregator %s has put the file in deal %d, which is not renewed", r.URL, deal.Id)
		}
		if err == nil || !mayPass || time.Since(began) > nodeLag || !retry.Pause(ctx, pause) {
			return deal, err
		}
	}
}

func (r Remote) receipt(ctx context.Context, cid piece.CID, data []byte) (*folder.Receipt, error) {
	if !httpapi.IsTokenText(r.Token) {
		return nil, ErrUnauthorised
	}
	var (
		heard       = time.Now()
		taken, told bool
		problem     string
	)
	for sends := 0; ctx.Err() == nil; retry.Pause(ctx, pause) {
		method, path, body := http.MethodPost, filesPath+"?renew="+strconv.FormatBool(r.Renew), data
		if r.Slots != 0 {
			path += "&slots=" + strconv.Itoa(r.Slots)
		}
		if taken {
			method, path, body = http.MethodGet, filesPath+"/"+cid.String(), nil
		}
		answer, code, err := r.call(ctx, method, path, body)
		busy := code == http.StatusTooManyRequests || code >= http.StatusBadGateway && code <= http.StatusGatewayTimeout
		switch {
		case err == nil && answer.Receipt != nil:
			return answer.Receipt, nil
		case err == nil:
			if r.Waiting != nil && (!told || answer.Problem != problem) {
				r.Waiting(clean(answer.Problem))
			}
			heard, taken, told, problem = time.Now(), true, true, answer.Problem
		case code == http.StatusUnauthorized:
			return nil, ErrUnauthorised
		case code == http.StatusNotFound && taken && sends < maxSends:
			taken, sends = false, sends+1
		case !busy && (code != 0 || !told) || time.Since(heard) > outage:
			return nil, err
		}
	}
	return nil, context.Cause(ctx)
}

// call follows no redirect, which could take the token elsewhere. The code is 0
// if there was no whole answer.
func (r Remote) call(ctx context.Context, method, path string, body []byte) (answer status, code int, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, r.URL+path, bytes.NewReader(body))
	if err != nil {
		return answer, 0, err
	}
	request.Header.Set("Authorization", "Bearer "+r.Token)
	if len(body) > 0 {
		request.Header.Set("Content-Type", "application/octet-stream")
		// A refusal then arrives before the body is sent, and is not lost with the connection.
		request.Header.Set("Expect", "100-continue")
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return answer, 0, errors.New(clean(err.Error()))
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, folder.MaxReceiptBytes))
	if err != nil {
		return answer, 0, errors.New("its answer was cut short")
	}
	code = response.StatusCode
	if code != http.StatusOK && code != http.StatusAccepted {
		var told httpapi.RefusalError
		_ = json.Unmarshal(text, &told) // a proxy's own answer has only its status
		bare := fmt.Sprintf("HTTP %d %s", code, http.StatusText(code))
		return answer, code, errors.New(cmp.Or(clean(told.Message), bare))
	}
	if err := json.Unmarshal(text, &answer); err != nil {
		return answer, code, fmt.Errorf("its answer is malformed: %s", clean(err.Error()))
	}
	return answer, code, nil
}

func clean(text string) string { return fmt.Sprintf("%.200s", human.CleanText(text)) }
