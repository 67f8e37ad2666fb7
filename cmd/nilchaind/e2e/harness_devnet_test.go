package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/devnet"
)

// network is one test's handle on a devnet. Its commands run in the devnet's home.
type network struct {
	cli
	*devnetRun
	// chain is far cheaper than a command, for waits and side checks.
	chain *chain.Client
}

// devnetRun is a running nilchaind devnet.
type devnetRun struct {
	devnet.Manifest
	cmd    *exec.Cmd
	log    string
	ended  chan struct{}
	shared bool
}

// startDevnet runs a devnet of the test's own, with 200 ms blocks unless the
// flags say otherwise.
func startDevnet(t testing.TB, flags ...string) *network {
	t.Helper()
	return newCLI(t).startDevnet(flags...)
}

func (c cli) startDevnet(flags ...string) *network {
	c.t.Helper()
	stopSharedDevnet()
	base := strconv.Itoa(freePorts(c.t))
	return c.devnet(slices.Concat([]string{"--base-port", base, "--block-time", "200ms"}, flags)...)
}

// devnet runs or resumes a devnet in this home with exactly those flags.
func (c cli) devnet(flags ...string) *network {
	c.t.Helper()
	run, err := c.launchDevnet(filepath.Join(c.t.TempDir(), "devnet.log"), flags)
	require.NoError(c.t, err)
	c.t.Cleanup(run.stop)
	return c.attach(run)
}

var shared struct {
	sync.Mutex
	ports net.Listener
	base  int
	run   *devnetRun
}

// sharedDevnet is for tests that are not parallel, stop no process and spoil no state. It has the
// default size and block time, and so epochs of about ten seconds.
func sharedDevnet(t testing.TB) *network {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	var err error
	home := filepath.Join(scratch, "shared")
	if shared.ports == nil {
		shared.base, shared.ports, err = reservePorts()
		require.NoError(t, err)
	}
	if shared.run == nil {
		shared.run, err = cli{home: home}.launchDevnet(home+".log", []string{"--base-port", strconv.Itoa(shared.base)})
		require.NoError(t, err)
		shared.run.shared = true
	}
	return cli{t: t, home: home}.attach(shared.run)
}

// stopSharedDevnet frees its cores. It resumes if a test wants it again.
func stopSharedDevnet() {
	shared.Lock()
	defer shared.Unlock()
	if shared.run != nil {
		shared.run.stop()
		shared.run = nil
	}
}

func (c cli) attach(run *devnetRun) *network {
	c.t.Helper()
	client, err := chain.Dial(c.t.Context(), run.RPC)
	require.NoError(c.t, err)
	c.t.Cleanup(func() {
		for _, p := range run.Processes {
			if log, _ := os.ReadFile(p.Log); p.Role == "validator" && bytes.Contains(log, []byte(nohalt.FaultMark)) {
				c.t.Errorf("%s", regexp.MustCompile(nohalt.FaultMark+".*").Find(log))
			}
		}
		if client.Close(); c.t.Failed() {
			c.t.Log(logTail(run.log))
			for _, p := range run.Processes {
				c.t.Log(logTail(p.Log))
			}
		}
	})
	return &network{cli: c, devnetRun: run, chain: client}
}

func (c cli) launchDevnet(logPath string, flags []string) (*devnetRun, error) {
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	run := &devnetRun{log: logPath, ended: make(chan struct{})}
	run.cmd = c.wrap(nilchaind(context.Background(), slices.Concat([]string{"devnet", "--home", c.home}, flags)...))
	run.cmd.Stdout, run.cmd.Stderr = log, log
	if err := run.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = run.cmd.Wait()
		close(run.ended)
	}()
	poll(func() bool {
		run.Manifest, _ = devnet.ReadManifest(c.home)
		return run.PID == run.cmd.Process.Pid || !alive(run.cmd.Process.Pid)
	})
	if run.PID != run.cmd.Process.Pid {
		run.stop()
		return nil, fmt.Errorf("the devnet did not become ready: %s", logTail(logPath))
	}
	return run, nil
}

// stop interrupts the devnet, if it runs, and waits for its end.
func (r *devnetRun) stop() {
	_ = r.cmd.Process.Signal(os.Interrupt)
	<-r.ended
}

// withRole lists processes in the order of their names' numbers.
func (n *network) withRole(role string) []devnet.Process {
	return slices.DeleteFunc(slices.Clone(n.Processes), func(p devnet.Process) bool { return p.Role != role })
}

// process finds a process by its name, or the first that acts for an address.
func (n *network) process(nameOrAddress string) *devnet.Process {
	n.t.Helper()
	i := slices.IndexFunc(n.Processes, func(p devnet.Process) bool { return p.Name == nameOrAddress || p.Address == nameOrAddress })
	require.GreaterOrEqual(n.t, i, 0, "the devnet has no process %s", nameOrAddress)
	return &n.Processes[i]
}

// signal sends a process a signal, such as SIGSTOP.
func (n *network) signal(nameOrAddress string, sig os.Signal) {
	n.t.Helper()
	require.False(n.t, n.shared, "this test needs a devnet of its own")
	require.NoError(n.t, signalPID(n.process(nameOrAddress).PID, sig))
}

// kill ends a process with SIGKILL and waits until it is gone.
func (n *network) kill(nameOrAddress string) {
	n.t.Helper()
	n.signal(nameOrAddress, os.Kill)
	n.waitFor(nameOrAddress+" is gone", func() bool { return !alive(n.process(nameOrAddress).PID) })
}

// restart runs a process that has ended again, with any further flags, and waits
// until it listens.
func (n *network) restart(nameOrAddress string, flags ...string) {
	n.t.Helper()
	p := n.process(nameOrAddress)
	log, err := os.OpenFile(p.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(n.t, err)
	defer log.Close()
	cmd, ended := nilchaind(n.t.Context(), slices.Concat(p.Command[1:], flags)...), make(chan struct{})
	cmd.Path, cmd.Stdout, cmd.Stderr = p.Command[0], log, log
	require.NoError(n.t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(ended)
	}()
	n.t.Cleanup(func() { <-ended })

	p.PID = cmd.Process.Pid
	n.waitFor(p.Name+" listens", func() bool {
		require.True(n.t, alive(p.PID), "%s has ended", p.Name)
		if p.Endpoint == "" {
			return true
		}
		conn, err := net.Dial("tcp", strings.TrimPrefix(p.Endpoint, "http://"))
		return err == nil && conn.Close() == nil
	})
}

// waitBlocks waits for that many more blocks and returns the height.
func (n *network) waitBlocks(blocks int64) int64 {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	height, err := n.chain.Height(ctx)
	require.NoError(n.t, err)
	height, err = n.chain.WaitHeight(ctx, height+blocks)
	require.NoError(n.t, err)
	return height
}

func signalPID(pid int, sig os.Signal) error {
	process, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	defer func() { _ = process.Release() }()
	return process.Signal(sig)
}

func alive(pid int) bool { return signalPID(pid, syscall.Signal(0)) == nil }

// freePorts returns a base port that is the test's until it ends.
func freePorts(t testing.TB) int {
	t.Helper()
	base, claim, err := reservePorts()
	require.NoError(t, err)
	t.Cleanup(func() { claim.Close() })
	return base
}

// reservePorts finds a free range below those that systems give to outgoing
// connections. Holding its last port keeps other tests and runs away from it.
func reservePorts() (base int, claim net.Listener, err error) {
	listen := func(port int) (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)) }
	for _, i := range rand.Perm(50) {
		base = 10_000 + i*devnet.PortRange
		if claim, err = listen(base + devnet.PortRange - 1); err != nil {
			continue
		}
		for port := base; err == nil && port < base+devnet.PortRange-1; port++ {
			var probe net.Listener
			if probe, err = listen(port); err == nil {
				probe.Close()
			}
		}
		if err == nil {
			return base, claim, nil
		}
		claim.Close()
	}
	return 0, nil, errors.Join(errors.New("no range of ports is free"), err)
}

func logTail(path string) string {
	const lines = 15
	data, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	all := strings.Split(strings.TrimSpace(string(data)), "\n")
	return path + ":\n" + strings.Join(all[max(0, len(all)-lines):], "\n")
}
