package devnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
)

const (
	// startLimit is generous, for a loaded machine or a long replay.
	startLimit = 3 * time.Minute
	probeLimit = 5 * time.Second
	// sickLimit is how long a resumed worker may report a problem, such as being
	// jailed, before the devnet goes on regardless.
	sickLimit = 3 * time.Second
	stopLimit = 5 * time.Second
)

// network is a devnet's processes.
type network struct {
	home, binary string
	plan         *plan
	log          io.Writer
	guard        *guard
	children     []*child
	exits        chan *child

	allInterfaces bool
}

func newNetwork(home, binary string, p *plan, lock *os.File, log io.Writer) (*network, error) {
	binary, err := filepath.Abs(binary)
	if err != nil {
		return nil, err
	}
	n := &network{home: home, binary: binary, plan: p, log: log, exits: make(chan *child, len(p.Members))}
	if n.guard, err = startGuard(manifestPath(home), lock); err != nil {
		fmt.Fprintf(log, "If this process is killed outright, its children will outlive it: %v\n", err)
	}
	return n, nil
}

// start brings up the validators and, once they make blocks, the workers.
func (n *network) start(ctx context.Context, resumed bool) error {
	verb := "Starting"
	if resumed {
		verb = "Resuming"
	}
	fmt.Fprintf(n.log, "%s %s in %s\n", verb, n.plan.ChainID, n.home)

	for _, validators := range []bool{true, false} {
		first := len(n.children)
		for _, m := range n.plan.Members {
			if (m.Role == roleValidator) != validators {
				continue
			}
			if err := n.spawn(m); err != nil {
				return err
			}
		}
		// A worker's own troubles must not lock its user out of the chain.
		if err := n.await(ctx, n.children[first:], resumed && !validators); err != nil {
			return err
		}
	}
	return nil
}

// await waits until the children are ready. If lenient, it passes over those
// that end or stay unhealthy.
func (n *network) await(ctx context.Context, children []*child, lenient bool) error {
	began, firstHeights := time.Now(), map[*child]int64{}
	for _, c := range children {
		var failed error
		err := retry(ctx, startLimit-time.Since(began), func() error {
			failed = n.failure(lenient)
			if failed != nil || c.hasEnded() {
				return nil
			}
			err := c.probe(ctx, firstHeights)
			if lenient && errors.Is(err, errUnhealthy) && time.Since(began) > sickLimit {
				fmt.Fprintf(n.log, "%s: %v\n", c.Name, err)
				return nil
			}
			return err
		})
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case failed != nil:
			return failed
		case err != nil:
			return fmt.Errorf("%s is not ready after %s: %w; its log is %s", c.Name, startLimit, err, c.Log)
		}
	}
	return n.failure(lenient)
}

// failure names a child whose end spoils the start.
func (n *network) failure(lenient bool) error {
	for _, c := range n.children {
		if c.hasEnded() && (!lenient || c.Role == roleValidator) {
			return errors.New(c.epitaph())
		}
	}
	return nil
}

var errUnhealthy = errors.New("it reports a problem")

// probe returns nil once a worker is healthy, or a validator serves REST and has
// added a block to the height first seen.
func (c *child) probe(ctx context.Context, firstHeights map[*child]int64) error {
	ctx, cancel := context.WithTimeout(ctx, probeLimit)
	defer cancel()
	if c.Role != roleValidator {
		if c.Endpoint == "" {
			return nil
		}
		return get(ctx, c.Endpoint+"/healthz")
	}
	node, err := chain.Dial(ctx, c.Endpoint)
	if err != nil {
		return err
	}
	defer node.Close()
	height, err := node.Height(ctx)
	if err != nil {
		return err
	}
	if _, seen := firstHeights[c]; !seen {
		firstHeights[c] = height
	}
	if height == firstHeights[c] {
		return errors.New("it makes no blocks")
	}
	return get(ctx, c.member.url(portREST)+"/cosmos/base/node/v1beta1/config")
}

func get(ctx context.Context, url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(io.LimitReader(resp.Body, 300))
		return fmt.Errorf("%w: %s", errUnhealthy, human.CleanText(strings.TrimSpace(string(body))))
	}
	return nil
}

// watch reports children that end, until ctx does.
func (n *network) watch(ctx context.Context) {
	for {
		select {
		case c := <-n.exits:
			fmt.Fprintln(n.log, c.epitaph())
		case <-ctx.Done():
			return
		}
	}
}

// stop ends the workers, then the validators, killing those that linger.
func (n *network) stop() {
	// The guard tries again if this fails.
	_ = os.Remove(manifestPath(n.home))
	for _, validators := range []bool{false, true} {
		var stopping []*child
		for _, c := range n.children {
			if (c.Role == roleValidator) == validators {
				terminate(c.cmd.Process)
				stopping = append(stopping, c)
			}
		}
		deadline := time.Now().Add(stopLimit)
		for _, c := range stopping {
			select {
			case <-c.ended:
			case <-time.After(time.Until(deadline)):
				_ = c.cmd.Process.Kill() // fails only if it has just ended
				<-c.ended
			}
		}
	}
	n.guard.release()
}
