package chain

import (
	"context"
	"encoding/base64"
	"net/http"
	"strings"
	"sync"
	"time"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/gorilla/websocket"

	"github.com/nilchain/nilchain/internal/retry"
)

const (
	// pollInterval paces a client whose node gives it no subscription.
	pollInterval = 200 * time.Millisecond
	// quietInterval is how long a subscription may be silent before the node is
	// asked, and how long a broken one rests.
	quietInterval = 2 * time.Second
	// outageLimit is how long a wait outlasts an unreachable node.
	outageLimit = time.Minute
	// stuckAfter is how long a node may have no new block before the others are asked for theirs.
	stuckAfter = 5 * time.Second

	subscribeRequest = `{"jsonrpc":"2.0","id":1,"method":"subscribe","params":{"query":"tm.event='NewBlockHeader'"}}`
	maxEventBytes    = 1 << 20
)

// Height asks the node for the last block whose state can be queried.
func (c *Client) Height(ctx context.Context) (int64, error) {
	info, err := fresh(ctx, c, func(n *node) (*coretypes.ResultABCIInfo, error) { return n.rpc.ABCIInfo(ctx) },
		func(info *coretypes.ResultABCIInfo) int64 { return info.Response.LastBlockHeight })
	if err != nil {
		return 0, err
	}
	c.tip.advance(info.Response.LastBlockHeight)
	return info.Response.LastBlockHeight, nil
}

// WaitHeight waits until the state after that block can be queried, and returns
// the latest height known. All waits share one subscription. A wait outlasts a
// restart of the node, and ends with ErrUnreachable after a minute without it;
// the client stays usable.
func (c *Client) WaitHeight(ctx context.Context, height int64) (int64, error) {
	t := c.tip
	began := time.Now()
	for {
		t.mu.Lock()
		latest, changed, outage, since := t.height, t.changed, t.outage, t.outageSince
		if latest < height && !t.following && t.ctx.Err() == nil {
			t.following = true
			t.workers.Go(t.subscribe)
			t.workers.Go(t.poll)
		}
		t.mu.Unlock()

		if latest >= height {
			return latest, nil
		}
		if outage != nil && min(time.Since(began), time.Since(since)) > outageLimit {
			return 0, outage
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-t.ctx.Done():
			return 0, ErrClosed
		}
	}
}

// tip follows the node's height, from the first wait until the client closes.
type tip struct {
	client  *Client
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	// announced carries word of each event to the poller, which then rests.
	announced chan struct{}

	mu          sync.Mutex
	following   bool
	height      int64
	outage      error
	outageSince time.Time
	// changed is closed and replaced at each new height and each failed poll.
	changed chan struct{}
}

func newTip(c *Client) *tip {
	ctx, cancel := context.WithCancel(context.Background())
	return &tip{client: c, ctx: ctx, cancel: cancel, announced: make(chan struct{}, 1), changed: make(chan struct{})}
}

func (t *tip) close() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.workers.Wait()
}

func (t *tip) advance(height int64) {
	t.client.raiseFloor(height)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.outage = nil
	if height > t.height {
		t.height = height
		t.wake()
	}
}

func (t *tip) fail(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.outage == nil {
		t.outageSince = time.Now()
	}
	t.outage = err
	t.wake()
}

func (t *tip) wake() {
	close(t.changed)
	t.changed = make(chan struct{})
}

// poll asks for the height whenever no events come: a proxy may not pass
// WebSockets, and a node limits its subscribers and drops slow ones.
func (t *tip) poll() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for last, moved := int64(0), time.Now(); ; {
		select {
		case <-t.ctx.Done():
			return
		case <-t.announced:
			moved = time.Now()
			timer.Reset(quietInterval)
		case <-timer.C:
			switch height, err := t.client.Height(t.ctx); {
			case err != nil && t.ctx.Err() == nil:
				t.fail(err)
			case height != last:
				last, moved = height, time.Now()
			case len(t.client.nodes) > 1 && time.Since(moved) > stuckAfter:
				t.client.pick(t.client.survey(t.ctx), 0)
				moved = time.Now()
			}
			timer.Reset(pollInterval)
		}
	}
}

func (t *tip) subscribe() {
	for t.ctx.Err() == nil {
		t.readEvents()
		retry.Pause(t.ctx, quietInterval)
	}
}

// readEvents takes heights from one subscription until it breaks. The node
// announces a block only after it has committed its state.
func (t *tip) readEvents() {
	node := t.client.current.Load()
	if t.client.checkChain(t.ctx, node) != nil {
		return
	}
	address, header := node.url.JoinPath("websocket"), http.Header{}
	address.Scheme = strings.Replace(address.Scheme, "http", "ws", 1)
	if user := address.User; user != nil {
		password, _ := user.Password()
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
		address.User = nil
	}
	dialer := websocket.Dialer{NetDialContext: node.dial, Proxy: node.proxy, HandshakeTimeout: dialTimeout}
	conn, _, err := dialer.DialContext(t.ctx, address.String(), header)
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(t.ctx, func() { conn.Close() })()

	conn.SetReadLimit(maxEventBytes)
	if conn.WriteMessage(websocket.TextMessage, []byte(subscribeRequest)) != nil {
		return
	}
	for {
		var event struct {
			Error  *struct{}
			Result struct {
				Data struct {
					Value struct {
						Header struct {
							Height int64 `json:",string"`
						}
					}
				}
			}
		}
		if conn.SetReadDeadline(time.Now().Add(outageLimit)) != nil || conn.ReadJSON(&event) != nil ||
			event.Error != nil {
			return
		}
		if height := event.Result.Data.Value.Header.Height; height > 0 {
			t.advance(height)
			select {
			case t.announced <- struct{}{}:
			default:
			}
		}
	}
}
