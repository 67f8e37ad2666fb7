package provider

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
)

// call is a request to the node's RPC port.
type call struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Method  string          `json:"method"`
	Params  map[string]any  `json:"params"`
}

func (c *call) queries(name string) bool {
	path, _ := c.Params["path"].(string)
	return strings.HasSuffix(path, "/"+name)
}

func (c *call) data() []byte {
	text, _ := c.Params["data"].(string)
	data, _ := hex.DecodeString(text)
	return data
}

// fault may change a call before it forwards it, and the answer after. An empty answer is an outage.
type fault func(c *call, forward func() string) string

// proxy stands between one provider and the node. It passes no WebSockets, so heights are polled.
type proxy struct{ fault atomic.Pointer[fault] }

func (p *proxy) set(f fault) { p.fault.Store(&f) }

func faithful(_ *call, forward func() string) string { return forward() }

// behindProxy takes effect when the node is next started.
func (n *node) behindProxy(first fault) *proxy {
	p := new(proxy)
	p.set(first)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var c call
		answer := ""
		if json.NewDecoder(r.Body).Decode(&c) == nil {
			answer = (*p.fault.Load())(&c, func() string {
				request, _ := json.Marshal(c)
				response, err := http.Post(n.RPC, "application/json", bytes.NewReader(request))
				if err != nil {
					return ""
				}
				defer response.Body.Close()
				text, _ := io.ReadAll(response.Body)
				return string(text)
			})
		}
		if answer == "" {
			w.WriteHeader(http.StatusBadGateway)
		}
		_, _ = io.WriteString(w, answer)
	}))
	n.t.Cleanup(server.Close)
	n.config.Node = server.URL
	return p
}

var lastBlock = regexp.MustCompile(`"last_block_height": ?"\d+"`)

// stuckAt is a node whose state is that of an earlier height.
func stuckAt(height int64) fault {
	text := strconv.FormatInt(height, 10)
	return func(c *call, forward func() string) string {
		if c.Method == "abci_query" && c.Params["height"] == "0" {
			c.Params["height"] = text
		}
		return lastBlock.ReplaceAllString(forward(), `"last_block_height":"`+text+`"`)
	}
}

// rewriting changes the node's answers.
func rewriting(pattern, replacement string) fault {
	return func(_ *call, forward func() string) string {
		return regexp.MustCompile(pattern).ReplaceAllString(forward(), replacement)
	}
}
