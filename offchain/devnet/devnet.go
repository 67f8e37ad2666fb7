// Package devnet runs a real NilStore network on loopback, each node and worker
// a child process, and sets a home up as its client.
package devnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// What a new devnet has where Options leaves a field nil.
const (
	DefaultValidators = 1
	DefaultProviders  = 13
	DefaultBasePort   = 26600
	DefaultBlockTime  = 500 * time.Millisecond
)

// PortRange is the number of ports, from the base on, that a devnet may use.
const PortRange = 200

// Options describe a devnet. For one that exists, what is set must agree with it.
type Options struct {
	// Home holds the devnet, and becomes a client's home for it.
	Home string
	// Binary is the nilchaind that runs each process.
	Binary string

	Validators, Providers, BasePort *int
	BlockTime                       *time.Duration
	// Params sets module parameters at genesis, each as NAME=VALUE or
	// MODULE.NAME=VALUE.
	Params []string
	// Settings changes those of all workers of a role, each as ROLE.SETTING=VALUE. They may differ from an existing
	// devnet's, and are remembered.
	Settings []string

	// AllInterfaces has the processes accept connections at all of the machine's
	// addresses, as a container's published ports need. It is not remembered.
	AllInterfaces bool

	// Log, if set, receives progress, and word of each process that ends.
	Log io.Writer
	// Ready, if set, is called once the devnet is ready. An error stops it.
	Ready func(Manifest) error
}

// Run makes or resumes the devnet in opts.Home and keeps it running until ctx
// ends, which is no error once it has been ready. It leaves no process behind.
func Run(ctx context.Context, opts Options) error {
	home, err := filepath.Abs(opts.Home)
	if err != nil {
		return err
	}
	settings, err := parseSettings(opts.Settings)
	if err != nil {
		return err
	}
	if err := checkRequest(home, opts); err != nil {
		return err
	}
	lock, err := lockHome(ctx, home)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := os.Remove(manifestPath(home)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	p, resumed, err := prepare(ctx, home, opts)
	if err != nil {
		return err
	}
	if err := p.applySettings(home, settings); err != nil {
		return err
	}

	n, err := newNetwork(home, opts.Binary, p, lock, cmp.Or(opts.Log, io.Discard))
	if err != nil {
		return err
	}
	defer n.stop()
	n.allInterfaces = opts.AllInterfaces
	if err := n.start(ctx, resumed); err != nil {
		return err
	}
	manifest := n.manifest()
	if err := writeJSON(manifestPath(home), manifest); err != nil {
		return err
	}
	if opts.Ready != nil {
		if err := opts.Ready(manifest); err != nil {
			return err
		}
	}
	n.watch(ctx)
	return nil
}

// checkRequest refuses what it can before anything is written.
func checkRequest(home string, opts Options) error {
	p, err := readPlan(home)
	switch {
	case err == nil:
		return checkClientChain(home, p.ChainID)
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	if err := checkVacant(home); err != nil {
		return err
	}
	_, err = newLayout(opts)
	return err
}

// prepare loads the home's devnet or lays out a new one. It needs the lock.
func prepare(ctx context.Context, home string, opts Options) (p *plan, resumed bool, err error) {
	switch p, err = readPlan(home); {
	case err == nil:
		resumed = true
		if err = p.agrees(home, opts); err == nil {
			err = p.checkPorts(ctx)
		}
		if err == nil {
			err = p.migrate(home)
		}
	case errors.Is(err, fs.ErrNotExist):
		p, err = create(ctx, home, opts)
	}
	if err != nil {
		return nil, false, err
	}
	if err := p.setUpClient(home, clientKey); err != nil {
		return nil, false, fmt.Errorf("set %s up for clients: %w", home, err)
	}
	return p, resumed, nil
}
