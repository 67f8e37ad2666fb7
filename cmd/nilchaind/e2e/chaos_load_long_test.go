//go:build long && linux

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/availability"
)

const (
	chaosBucket = "/bucket"
	// shortTerm is in blocks. Deals of that term end, or are renewed, several times in a campaign.
	shortTerm = 8 * chaosEpoch
	forever   = math.MaxInt64
)

// promise is content that the network has acknowledged.
type promise struct {
	kind, name string
	content    []byte
	// until is the height up to which it must be kept.
	until int64
	read  func() ([]byte, error)
}

// workload is one way to store data.
type workload struct {
	kind  string
	pause time.Duration
	// together is how many are stored at once, and most bounds the size of each.
	together, most int
	store          func(c *campaign, content []byte) (promise, error)
}

var workloads = []workload{
	{"file", 12 * time.Second, 1, 3 << 20, func(c *campaign, content []byte) (promise, error) { return c.put(c.user(), content) }},
	{"small file", 20 * time.Second, 3, 20_000, (*campaign).putThroughGateway},
	{"payload", 10 * time.Second, 1, 1 << 20, (*campaign).submitPayload},
	{"folder", 40 * time.Second, 1, 100_000, (*campaign).putFolder},
	{"large file with a short term", 30 * time.Second, 1, 20 << 20, (*campaign).putLarge},
	{"renewing file", 25 * time.Second, 1, 1 << 20, func(c *campaign, content []byte) (promise, error) {
		return c.put(c.user(), content, "--renew", fmt.Sprint("--duration=", shortTerm, "s"))
	}},
	{"wide file", 30 * time.Second, 1, 1 << 20, func(c *campaign, content []byte) (promise, error) {
		return c.put(c.user(), content, "--slots=16")
	}},
	{"private file", 25 * time.Second, 1, 1 << 20, (*campaign).putPrivate},
	{"S3 object", 15 * time.Second, 4, 300_000, (*campaign).putObject},
	{"rollup batch", 10 * time.Second, 3, 200_000, (*campaign).postBatch},
}

// work stores new content, and notes what is acknowledged. Storing may fail in bad weather.
func (c *campaign) work(w workload, random *rand.Rand) {
	var all sync.WaitGroup
	for range w.together {
		content := make([]byte, 32+random.IntN(w.most))
		for i := range content {
			content[i] = byte(random.Uint32())
		}
		all.Go(func() {
			p, err := w.store(c, content)
			if err != nil {
				c.failed(w.kind, err)
				return
			}
			c.count("acknowledged: " + w.kind)
			c.mu.Lock()
			defer c.mu.Unlock()
			p.kind, p.content = w.kind, content
			c.promises = append(c.promises, p)
		})
	}
	all.Wait()
}

func (c *campaign) failed(what string, err error) {
	c.count("failed: " + what)
	c.logf("%s failed: %.600s", what, err)
}

// user runs commands on the front host, with the release until all hosts are updated.
func (c *campaign) user() cli {
	user := c.cli
	if c.upgraded.Load() {
		user.program = ""
	}
	user.within = append(slices.Clone(user.within), "env", "NILCHAIN_NODE="+c.nodes)
	return user
}

// failure is nil, or has the end of what a command said.
func (o outcome) failure() error {
	if o.code == 0 {
		return nil
	}
	said := strings.TrimSpace(o.stderr)
	return errors.New(said[max(strings.LastIndex(said, "Error: "), 0):])
}

// getter reads with a command, run by whichever build the user has by then.
func (c *campaign) getter(command ...string) func() ([]byte, error) {
	return func() ([]byte, error) {
		got := c.user().run(command...)
		return []byte(got.stdout), got.failure()
	}
}

// success returns the body of an answer with the status 200.
func success(got reply, err error) ([]byte, error) {
	if err == nil && got.status != http.StatusOK {
		err = fmt.Errorf("%d %s", got.status, got.body)
	}
	return got.body, err
}

func (c *campaign) put(user cli, content []byte, flags ...string) (promise, error) {
	got := user.runWithInput(bytes.NewReader(content), append([]string{"put", "-"}, flags...)...)
	cid := strings.TrimSpace(got.stdout)
	return promise{name: cid, until: forever, read: c.getter("get", cid, "-")}, got.failure()
}

// putLarge has the portable prover, with which it asks providers for the commitments of all but the smallest.
func (c *campaign) putLarge(content []byte) (promise, error) {
	user, began := c.user(), c.height.Load()
	user.within = append(user.within, "NILCHAIN_PROVER=portable")
	p, err := c.put(user, content, fmt.Sprint("--duration=", shortTerm, "s"))
	p.until = began + shortTerm
	return p, err
}

func (c *campaign) putPrivate(content []byte) (promise, error) {
	label := fmt.Sprintf("private-%x", content[:8])
	p, err := c.put(c.user(), content, "--encrypt", "--name", label)
	p.read = c.getter("get", label, "-", "--decrypt")
	return p, err
}

func (c *campaign) putFolder(content []byte) (promise, error) {
	tree := c.t.TempDir()
	require.NoError(c.t, os.WriteFile(filepath.Join(tree, "kept"), content, 0o600))
	require.NoError(c.t, os.WriteFile(filepath.Join(tree, "other"), content[:16], 0o600))
	got := c.user().run("put", tree)
	cid := strings.TrimSpace(got.stdout)
	return promise{name: cid, until: forever, read: func() ([]byte, error) {
		restored := filepath.Join(c.t.TempDir(), "restored")
		if err := c.user().run("get", cid, restored).failure(); err != nil {
			return nil, err
		}
		return os.ReadFile(filepath.Join(restored, "kept"))
	}}, got.failure()
}

// putThroughGateway has the aggregator pack a small file with others.
func (c *campaign) putThroughGateway(content []byte) (promise, error) {
	var stored struct{ CID string }
	body, err := success(c.tryFetch("PUT", c.Gateway+"/piece", bytes.NewReader(content), "Authorization", "Bearer "+c.GatewayToken))
	if err == nil {
		err = json.Unmarshal(body, &stored)
	}
	return promise{name: stored.CID, until: forever, read: c.getter("get", stored.CID, "-")}, err
}

// submitPayload also challenges a validator for it, which is refused if that one has not attested.
func (c *campaign) submitPayload(content []byte) (promise, error) {
	var receipt availability.Receipt
	got := c.user().runWithInput(bytes.NewReader(content), "da", "submit", "-", "--output=json")
	if got.code != 0 {
		return promise{}, got.failure()
	}
	require.NoError(c.t, json.Unmarshal([]byte(got.stdout), &receipt))
	attester := c.validators[int(content[0])%len(c.validators)].operator
	c.user().run("tx", "availability", "challenge", fmt.Sprint(receipt.Candidate), attester, "--unordered", "--timeout-duration=1m", "--yes")
	return promise{name: receipt.Root.String(), until: receipt.RetainHeight, read: c.getter("da", "get", receipt.Root.String(), "-")}, nil
}

// putObject also overwrites an object that nobody reads, which leaves dead bytes to compact.
func (c *campaign) putObject(content []byte) (promise, error) {
	path := fmt.Sprintf("%s/%x", chaosBucket, content[:8])
	var overwriting sync.WaitGroup
	defer overwriting.Wait()
	overwriting.Go(func() { _ = c.s3.tryPut(chaosBucket+"/scratch", content) })
	return promise{name: path, until: forever, read: func() ([]byte, error) { return success(c.s3.try("GET", path, nil)) }}, c.s3.tryPut(path, content)
}

// postBatch promises more than retention: the server must move the batch to providers in time.
func (c *campaign) postBatch(content []byte) (promise, error) {
	server := c.front.url("alt-da")
	commitment, err := success(c.tryFetch("POST", server+"/put", bytes.NewReader(content)))
	name := fmt.Sprintf("0x%x", commitment)
	return promise{name: name, until: forever, read: func() ([]byte, error) {
		got, err := c.tryFetch("GET", server+"/get/"+name, nil)
		if got.status == http.StatusNotFound {
			c.find("the batch %s got a 404, which stops a rollup: %s", name, got.body)
		}
		return success(got, err)
	}}, err
}

// inForce lists the promises that have not run out.
func (c *campaign) inForce() []promise {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.promises), func(p promise) bool { return p.until <= c.height.Load() })
}

// readAny may fail while the faults last, as they can leave a deal fewer than 8 providers that answer.
func (c *campaign) readAny(random *rand.Rand) {
	if promises := c.inForce(); len(promises) > 0 {
		if err := c.read(promises[random.IntN(len(promises))]); err != nil {
			c.failed("read among faults", err)
		} else {
			c.count("reads among faults")
		}
	}
}

// read must never give wrong bytes.
func (c *campaign) read(p promise) error {
	got, err := p.read()
	if err == nil && !bytes.Equal(got, p.content) {
		c.find("the acknowledged %s %s came back with wrong bytes", p.kind, p.name)
	}
	return err
}

// readAll is for a network without faults, where every read must succeed at the first try.
func (c *campaign) readAll() {
	for _, p := range c.inForce() {
		// The watcher can be a block behind the node that the read asked.
		if err := c.read(p); err == nil {
			c.count("reads after the faults")
		} else if p.until > c.height.Load()+1 {
			c.find("the acknowledged %s %s is lost: %v", p.kind, p.name, err)
		}
	}
}

// auditAny demands on chain the blobs of a file that providers do not serve.
func (c *campaign) auditAny(random *rand.Rand) {
	files := slices.DeleteFunc(c.inForce(), func(p promise) bool { return p.kind != "file" })
	if len(files) > 0 {
		c.user().run("audit", files[random.IntN(len(files))].name, "--demand", "--samples=1")
	}
}
