// Package opstack tests "nilchaind da serve" with Optimism's own Alt-DA client. It is a module of its own,
// so that NilStore does not depend on Optimism or go-ethereum, and it knows only what a rollup's operator
// does: the binary in $NILCHAIND, devnet.json and HTTP.
package opstack

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	patience = 5 * time.Minute
	// portRange is a devnet's. The last is held, as the other end-to-end tests do, and the one before is spare.
	portRange = 200
)

type process struct {
	Name, Endpoint, Log string
	PID                 int
	Command             []string
}

type devnet struct {
	RPC, REST string
	AltDA     string `json:"alt_da"`
	Processes []*process

	tb        testing.TB
	binary    string
	sparePort int
}

// startDevnet runs four validators and twelve providers.
func startDevnet(tb testing.TB, flags ...string) *devnet {
	tb.Helper()
	home, base := tb.TempDir(), claimPorts(tb)
	n := &devnet{tb: tb, binary: os.Getenv("NILCHAIND"), sparePort: base + portRange - 2}
	require.NotEmpty(tb, n.binary, `set NILCHAIND to the binary's absolute path, or run "make test-rollups"`)
	n.start(&process{Log: filepath.Join(tb.TempDir(), "devnet.log"), Command: append([]string{
		n.binary, "devnet", "--home", home, "--base-port", strconv.Itoa(base), "--validators=4", "--providers=12", "--param=epoch_blocks=200",
	}, flags...)})
	n.waitFor("the devnet is ready", func() bool {
		manifest, err := os.ReadFile(filepath.Join(home, "devnet.json"))
		return err == nil && json.Unmarshal(manifest, n) == nil
	})
	return n
}

func claimPorts(tb testing.TB) (base int) {
	tb.Helper()
	for _, i := range rand.Perm(50) {
		base = 10_000 + i*portRange
		if claim, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", base+portRange-1)); err == nil {
			tb.Cleanup(func() { claim.Close() })
			return base
		}
	}
	tb.Fatal("no range of ports is free")
	return 0
}

// start runs a process until the test ends, and waits until it answers.
func (n *devnet) start(p *process) {
	n.tb.Helper()
	log, err := os.OpenFile(p.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(n.tb, err)
	defer log.Close()
	cmd, ended := exec.Command(p.Command[0], p.Command[1:]...), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(n.tb, cmd.Start())
	p.PID = cmd.Process.Pid
	go func() {
		_ = cmd.Wait()
		close(ended)
	}()
	n.tb.Cleanup(func() {
		_ = cmd.Process.Signal(os.Interrupt)
		<-ended
		if text, _ := os.ReadFile(p.Log); n.tb.Failed() {
			n.tb.Logf("%s:\n%s", p.Log, text[max(len(text)-4000, 0):])
		}
	})
	n.waitFor(p.Name+" answers", func() bool { return p.Endpoint == "" || fetch(p.Endpoint+"/healthz") != "" })
}

// startReader runs a server that shares nothing with the devnet's but its chain, and returns its URL and home.
func (n *devnet) startReader() (url, home string) {
	home, listen := n.tb.TempDir(), fmt.Sprint("127.0.0.1:", n.sparePort)
	n.start(&process{Name: "the reader", Endpoint: "http://" + listen, Log: filepath.Join(n.tb.TempDir(), "reader.log"), Command: []string{
		n.binary, "da", "serve", "--read-only", "--home", home, "--node", n.RPC, "--listen", listen, "--allow-private-endpoints",
	}})
	return "http://" + listen, home
}

func (n *devnet) process(name string) *process {
	return n.Processes[slices.IndexFunc(n.Processes, func(p *process) bool { return p.Name == name })]
}

func (n *devnet) kill(names ...string) {
	for _, name := range names {
		pid := n.process(name).PID
		require.NoError(n.tb, syscall.Kill(pid, syscall.SIGKILL))
		n.waitFor(name+" is gone", func() bool { return syscall.Kill(pid, 0) != nil })
	}
}

func (n *devnet) restart(names ...string) {
	for _, name := range names {
		n.start(n.process(name))
	}
}

func (n *devnet) waitFor(what string, holds func() bool) {
	n.tb.Helper()
	require.Eventually(n.tb, holds, patience, 50*time.Millisecond, what)
}

// fetch returns a page, or nothing if its server is down.
func fetch(url string) string {
	response, err := http.Get(url)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	return string(page)
}

func (n *devnet) height() uint64 {
	var status struct {
		Result struct {
			SyncInfo struct {
				Height uint64 `json:"latest_block_height,string"`
			} `json:"sync_info"`
		}
	}
	_ = json.Unmarshal([]byte(fetch(n.RPC+"/status")), &status) // 0 until it answers
	return status.Result.SyncInfo.Height
}

// allInDeals reports whether the devnet's server is up, and has no payload that waits for a deal.
func (n *devnet) allInDeals() bool {
	return strings.Contains(fetch(n.AltDA+"/metrics"), "\nnilstore_alt_da_queue_bytes 0\n")
}

func (n *devnet) allAttested() bool {
	type candidate struct{ Open bool }
	var page struct{ Candidates []candidate }
	err := json.Unmarshal([]byte(fetch(n.REST+"/nilchain/availability/v1/candidates")), &page)
	return err == nil && len(page.Candidates) > 0 && !slices.Contains(page.Candidates, candidate{Open: true})
}
