package payer_test

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"sync"
	"testing"
)

// weather is what a proxy makes of the node behind it.
type weather struct {
	// height, if set, is the block at which the node seems to stand. catchingUp has it say that it is behind.
	height     int64
	catchingUp bool
	// cutAt, if set, counts transactions down to one after which the node is gone. With passLast, that one reaches it.
	cutAt    int
	passLast bool
	cut      bool
}

// proxy is one worker's way to the node. It passes no WebSockets.
type proxy struct {
	URL, node string

	mu sync.Mutex
	weather
	statuses int
}

func newProxy(t *testing.T, node string) *proxy {
	p := &proxy{node: node}
	server := httptest.NewServer(p)
	t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}

func (p *proxy) set(w weather) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.weather, p.statuses = w, 0
}

// seen returns whether the node is gone, and how often it has been asked for its status in this weather.
func (p *proxy) seen() (cut bool, statuses int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cut, p.statuses
}

// meet returns the weather that a call meets.
func (p *proxy) meet(method string) weather {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.weather
	switch {
	case method == "status":
		p.statuses++
	case method == "broadcast_tx_sync" && p.cutAt > 0:
		p.cutAt--
		p.cut = p.cutAt == 0
		w.cut = p.cut && !p.passLast
	}
	return w
}

var (
	askedHeight = regexp.MustCompile(`"height":"(\d+)"`)
	toldHeight  = regexp.MustCompile(`("(?:latest|last)_block_height":)"\d+"`)
)

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var call struct{ Method string }
	body, err := io.ReadAll(r.Body)
	if err != nil || json.Unmarshal(body, &call) != nil {
		panic(http.ErrAbortHandler)
	}
	now := p.meet(call.Method)
	if now.cut {
		panic(http.ErrAbortHandler)
	}
	if now.height != 0 && call.Method == "abci_query" {
		body = askedHeight.ReplaceAllFunc(body, now.heightFor)
	}
	response, err := http.Post(p.node, "application/json", bytes.NewReader(body))
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body)
	if now.height != 0 {
		answer = toldHeight.ReplaceAll(answer, []byte(`$1"`+strconv.FormatInt(now.height, 10)+`"`))
	}
	if now.catchingUp {
		answer = bytes.ReplaceAll(answer, []byte(`"catching_up":false`), []byte(`"catching_up":true`))
	}
	_, _ = w.Write(answer)
}

// heightFor has a query for the latest state read the old one, and one for a later block fail.
func (w weather) heightFor(field []byte) []byte {
	asked, _ := strconv.ParseInt(string(askedHeight.FindSubmatch(field)[1]), 10, 64)
	switch {
	case asked == 0:
		asked = w.height
	case asked > w.height:
		asked = 1 << 40
	}
	return []byte(`"height":"` + strconv.FormatInt(asked, 10) + `"`)
}
