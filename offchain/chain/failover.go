package chain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
)

const (
	// stragglerWait is how long a survey waits for the other nodes once one has answered.
	stragglerWait = time.Second
	// closeEnough is how many blocks behind the best a node may be and keep its place in the list.
	closeEnough = 2
	// A node whose answer is older than an earlier one gets lagPatience to catch up before the next is
	// asked. After lagLimit the chain is taken to have gone back, as after a rollback.
	lagPatience = 2 * time.Second
	lagLimit    = 10 * time.Second
	lagInterval = 50 * time.Millisecond
)

// call asks the node in use, and then each other until one can be reached. It must be safe to ask twice.
func call[T any](ctx context.Context, c *Client, ask func(*node) (T, error)) (answer T, err error) {
	var failures []error
	for _, n := range c.inOrder() {
		if err = c.checkChain(ctx, n); err == nil {
			answer, err = ask(n)
			if err = n.callError(ctx, err); !errors.Is(err, ErrUnreachable) {
				return answer, err
			}
		}
		c.leave(n)
		failures = append(failures, err)
	}
	return answer, joinInLine(failures)
}

// inOrder lists the nodes from the one in use on.
func (c *Client) inOrder() []*node {
	at := slices.Index(c.nodes, c.current.Load())
	return slices.Concat(c.nodes[at:], c.nodes[:at])
}

// leave moves on to the next node, unless another caller already has.
func (c *Client) leave(n *node) {
	c.current.CompareAndSwap(n, c.nodes[(slices.Index(c.nodes, n)+1)%len(c.nodes)])
}

// checkChain asks a node that was down when the client was made which chain it is on.
func (c *Client) checkChain(ctx context.Context, n *node) error {
	if n.known.Load() {
		return nil
	}
	status, err := n.status(ctx)
	if err != nil {
		return n.callError(ctx, err)
	}
	if status.ChainID != c.chainID {
		return fmt.Errorf("%w at %s: it is on chain %q, not %q", ErrUnreachable, n.name, status.ChainID, c.chainID)
	}
	n.known.Store(true)
	return nil
}

// report is one node's part in a survey.
type report struct {
	Status
	node *node
	err  error
}

// survey asks all nodes at once, and returns their reports in the order of the list.
func (c *Client) survey(ctx context.Context) []report {
	bounded, cancel := context.WithTimeout(ctx, 2*dialTimeout)
	defer cancel()
	hurry := sync.OnceFunc(func() { time.AfterFunc(stragglerWait, cancel) })
	reports := make([]report, len(c.nodes))
	var asking sync.WaitGroup
	for i, n := range c.nodes {
		asking.Go(func() {
			status, err := n.status(bounded)
			reports[i] = (report{status, n, n.callError(ctx, err)})
			if err == nil && !status.CatchingUp {
				hurry()
			}
		})
	}
	asking.Wait()
	return reports
}

// greet learns the chain's id, and picks the node to start with.
func (c *Client) greet(ctx context.Context) error {
	reports := c.survey(ctx)
	var failures []error
	var first *node
	for _, r := range reports {
		switch {
		case r.err != nil:
			failures = append(failures, r.err)
		case first == nil:
			first, c.chainID = r.node, r.ChainID
		case r.ChainID != c.chainID:
			return fmt.Errorf("node %s is on chain %q, but node %s is on %q",
				first.name, c.chainID, r.node.name, r.ChainID)
		}
	}
	if first == nil {
		return joinInLine(failures)
	}
	c.pick(reports, closeEnough)
	return nil
}

// pick turns to the first node that is at most slack blocks behind the best.
func (c *Client) pick(reports []report, slack int64) {
	reports = slices.DeleteFunc(reports, func(r report) bool { return r.err != nil || r.ChainID != c.chainID })
	var best int64
	for _, r := range reports {
		best = max(best, r.Height)
		r.node.known.Store(true)
	}
	if i := slices.IndexFunc(reports, func(r report) bool { return r.Height >= best-slack }); i >= 0 {
		c.current.Store(reports[i].node)
	}
}

// fresh is call for answers that say how old they are. It asks again while the answer is from before
// a block that the client has seen, as when a load balancer or a failover leads to a node that lags.
// Height gives an answer's block, or zero if it does not say.
func fresh[T any](ctx context.Context, c *Client, ask func(*node) (T, error), height func(T) int64) (T, error) {
	floor, began := c.floor.Load(), time.Now()
	for turned := began; ; {
		n := c.current.Load()
		answer, err := call(ctx, c, ask)
		if err != nil {
			return answer, err
		}
		switch at := height(answer); {
		case at == 0 || at >= floor:
			c.raiseFloor(at)
			return answer, nil
		case time.Since(began) > lagLimit:
			c.floor.Store(at)
			return answer, nil
		case time.Since(turned) > lagPatience:
			c.leave(n)
			turned = time.Now()
		}
		if !retry.Pause(ctx, lagInterval) {
			return answer, ctx.Err()
		}
	}
}

func (c *Client) raiseFloor(height int64) {
	for old := c.floor.Load(); old < height && !c.floor.CompareAndSwap(old, height); {
		old = c.floor.Load()
	}
}

// joinInLine is errors.Join on one line.
func joinInLine(errs []error) error {
	joined := errs[0]
	for _, err := range errs[1:] {
		joined = fmt.Errorf("%w; %w", joined, err)
	}
	return joined
}
