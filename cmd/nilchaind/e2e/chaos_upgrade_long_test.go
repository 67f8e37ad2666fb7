//go:build long && linux

package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// upgrade takes the chain from the release to this build by a vote, while the load and the providers' faults go on.
func (c *campaign) upgrade(random *rand.Rand) {
	for _, v := range c.validators {
		c.seizeHost(random, v)
	}
	height := c.height.Load() + 30
	c.fault("upgrade", fmt.Sprint("at block ", height))
	c.validators[0].ok("tx", "upgrade", "software-upgrade", "format-3", "--upgrade-height", fmt.Sprint(height), "--no-validate",
		"--title", "Format 3", "--summary", "The next release", "--deposit", "10000000unil", "--yes")
	for _, v := range c.validators {
		c.waitFor(v.name+" has voted", func() bool { return v.run("tx", "gov", "vote", "1", "yes", "--yes").code == 0 })
	}
	for _, v := range c.validators {
		c.waitFor(v.name+" has halted", func() bool {
			_, err := os.Stat(filepath.Join(v.home, "data", "upgrade-info.json"))
			return err == nil
		})
	}
	for _, v := range c.validators {
		v.update(nil)
	}
	c.waitFor("the chain goes on", func() bool { return c.height.Load() > height })
	c.release(c.validators...)

	var updating sync.WaitGroup
	for i, p := range c.living() {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		updating.Go(func() {
			time.Sleep(upTo(own, 20*time.Second))
			defer c.release(c.seizeHost(own, p))
			// Half of the operators go on trusting one node.
			if i%2 == 0 {
				p.update(nil)
			} else {
				p.update(c.useAllNodes)
			}
		})
	}
	c.seizeHost(random, c.front).update(c.useAllNodes)
	c.release(c.front)
	updating.Wait()
	c.upgraded.Store(true)
}

// update restarts a host's services with this build, and any further setting for each role.
func (h *host) update(setting func(role string) string) {
	h.program = ""
	for role, s := range h.services {
		if h.stop(role, syscall.SIGTERM); setting != nil {
			s.env = append(s.env, setting(role))
		}
		h.start(role)
	}
}

func (c *campaign) useAllNodes(role string) string {
	return "NILCHAIN_" + strings.ToUpper(strings.ReplaceAll(role, "-", "_")) + "_NODE=" + c.nodes
}

// startS3AndAltDA also fills the user's renewal balance.
func (c *campaign) startS3AndAltDA() {
	h, common := c.front, []string{"init", "--node", c.nodes, "--allow-private-endpoints", "--gas-prices=0.001unil"}
	var s3, altDA struct{ Worker string }
	h.at(h.disk+"/s3").json(&s3, slices.Concat([]string{"s3"}, common, []string{"--listen=0.0.0.0:26692", "--ack=network", "--min-free=8MiB"})...)
	h.at(h.disk+"/alt-da").json(&altDA, slices.Concat([]string{"da", "serve"}, common, []string{"--listen=0.0.0.0:26693", "--seal-age=20s"})...)
	c.transact(h.cli, "bank", "multi-send", "operator", s3.Worker, altDA.Worker, "10000000000unil")
	c.transact(h.cli, "nilstore", "fund-renewals", "10000000000unil")
	h.start("s3")
	h.start("alt-da")
	c.awaitWell(h)

	var keys struct {
		Access string `json:"access_key"`
		Secret string `json:"secret_key"`
	}
	h.at(h.disk+"/s3").json(&keys, "s3", "keys", "add", "user")
	c.s3 = c.s3User(h.url("s3"), keys.Access, keys.Secret)
	c.waitFor("the bucket is made", func() bool {
		got, err := c.s3.try("PUT", chaosBucket, nil)
		return err == nil && (got.status == 200 || got.status == 409)
	})
}

// transact sends a transaction, at a price above the flood's, until it has succeeded. It must do no harm twice.
func (c *campaign) transact(sender cli, args ...string) {
	c.waitFor(strings.Join(args, " ")+" has succeeded", func() bool {
		var sent struct{ TxHash string }
		got := sender.run(slices.Concat([]string{"tx"}, args, []string{"--yes", "--output=json", "--gas-prices=0.01unil", "--node", c.nodes})...)
		if json.Unmarshal([]byte(got.stdout), &sent) == nil && got.code == 0 {
			got = sender.run("query", "wait-tx", sent.TxHash, "--node", c.nodes)
		}
		if got.code != 0 {
			c.failed("transaction", got.failure())
			time.Sleep(time.Second)
		}
		return got.code == 0
	})
}
