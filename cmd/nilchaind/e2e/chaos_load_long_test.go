//go:build long && linux

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nilchain/nilchain/offchain/availability"
)

// promise is content that the network has acknowledged, and the command that reads it.
type promise struct {
	command []string
	content []byte
}

func (c *campaign) count(what string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tally[what]++
}

func (c *campaign) acknowledged(kind string, content []byte, command ...string) {
	c.count(kind + ": acknowledged")
	c.mu.Lock()
	defer c.mu.Unlock()
	c.promises = append(c.promises, promise{command, content})
}

func (c *campaign) failed(kind, why string) {
	c.count(kind + ": failed")
	c.t.Logf("%s: %s failed: %.400s", time.Now().Format(time.TimeOnly), kind, strings.TrimSpace(why))
}

// noise has up to that many bytes.
func noise(random *rand.Rand, most int) []byte {
	content := make([]byte, 1+random.IntN(most))
	for i := range content {
		content[i] = byte(random.Uint32())
	}
	return content
}

// anyNode is the flag for a validator's node, which may be the one that is down.
func (c *campaign) anyNode(random *rand.Rand) string {
	return "--node=" + c.validators[random.IntN(len(c.validators))].url("node")
}

func (c *campaign) putFile(random *rand.Rand) {
	content := noise(random, 3<<20)
	if got := c.runWithInput(bytes.NewReader(content), "put", "-", c.anyNode(random)); got.code != 0 {
		c.failed("put", got.stderr)
	} else {
		c.acknowledged("put", content, "get", strings.TrimSpace(got.stdout), "-")
	}
}

// putSmallFiles sends a few through the gateway at once, for the aggregator to pack together.
func (c *campaign) putSmallFiles(random *rand.Rand) {
	var all sync.WaitGroup
	for range 3 {
		content := noise(random, 20_000)
		all.Go(func() {
			var stored struct {
				CID     string
				Receipt json.RawMessage
			}
			got, err := c.tryFetch("PUT", c.Gateway+"/piece", bytes.NewReader(content), "Authorization", "Bearer "+c.GatewayToken)
			switch {
			case err != nil || got.status != http.StatusOK || json.Unmarshal(got.body, &stored) != nil:
				c.failed("small file", fmt.Sprint(err, string(got.body)))
			case stored.Receipt == nil:
				c.acknowledged("small file, in a deal of its own", content, "get", stored.CID, "-")
			default:
				c.acknowledged("small file", content, "get", stored.CID, "-")
			}
		})
	}
	all.Wait()
}

// submitPayload also challenges a validator for it, which is refused if that one has not attested.
func (c *campaign) submitPayload(random *rand.Rand) {
	content, node := noise(random, 1<<20), c.anyNode(random)
	var receipt availability.Receipt
	got := c.runWithInput(bytes.NewReader(content), "da", "submit", "-", "--output=json", node)
	if got.code != 0 || json.Unmarshal([]byte(got.stdout), &receipt) != nil {
		c.failed("payload", got.stderr)
		return
	}
	c.acknowledged("payload", content, "da", "get", receipt.Root.String(), "-")
	attester := c.operators[random.IntN(len(c.operators))]
	if c.run("tx", "availability", "challenge", fmt.Sprint(receipt.Candidate), attester, "--unordered", "--timeout-duration=1m", "--yes", node).code == 0 {
		c.count("challenges")
	}
}

func (c *campaign) readAny(random *rand.Rand) {
	c.mu.Lock()
	promises := c.promises
	c.mu.Unlock()
	if len(promises) > 0 {
		c.read(promises[random.IntN(len(promises))], random.IntN(len(c.validators)))
	}
}

// read must succeed through one of the nodes, each tried once, and must never give wrong bytes.
func (c *campaign) read(p promise, firstNode int) {
	for i := range c.validators {
		got := c.run(append(slices.Clone(p.command), "--node="+c.validators[(firstNode+i)%len(c.validators)].url("node"))...)
		if got.code == 0 {
			assert.True(c.t, got.stdout == string(p.content), "%q gave wrong bytes", p.command)
			c.count("reads")
			return
		}
		c.failed("read through one node", got.stderr)
	}
	c.t.Errorf("%q failed through every node", p.command)
}
