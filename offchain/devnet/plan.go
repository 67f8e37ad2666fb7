package devnet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

const (
	// planVersion is the state format of the devnet's chain. The fields are the same in all.
	planVersion = 3
	// folder, in the home, holds the plan and each member's own home.
	folder   = "devnet"
	planFile = "plan.json"

	portHTTP = "http"

	// releaseTime is how long a devnet that was just killed may still hold its
	// home and ports.
	releaseTime = time.Second
)

// plan is the lasting description of a devnet.
type plan struct {
	Version int       `json:"version"`
	ChainID string    `json:"chain_id"`
	Shape   shape     `json:"shape"`
	Members []*member `json:"members"`
}

// shape is Options with the defaults filled in.
type shape struct {
	Validators int           `json:"validators"`
	Providers  int           `json:"providers"`
	BasePort   int           `json:"base_port"`
	BlockTime  time.Duration `json:"block_time"`
}

// member is one node or worker.
type member struct {
	Role string `json:"role"`
	Name string `json:"name"`
	// Address is the account that it acts for.
	Address string         `json:"address"`
	Command []string       `json:"command"`
	Ports   map[string]int `json:"ports"`

	// index counts within the role. It is known only while laying out.
	index int
}

func (m *member) hostPort(port string) string { return "127.0.0.1:" + strconv.Itoa(m.Ports[port]) }

// url is empty for a port that the member does not have.
func (m *member) url(port string) string {
	if m.Ports[port] == 0 {
		return ""
	}
	return "http://" + m.hostPort(port)
}

func (s shape) with(opts Options) shape {
	override(&s.Validators, opts.Validators)
	override(&s.Providers, opts.Providers)
	override(&s.BasePort, opts.BasePort)
	override(&s.BlockTime, opts.BlockTime)
	return s
}

func override[T any](value, with *T) {
	if with != nil {
		*value = *with
	}
}

func (s shape) String() string {
	return fmt.Sprintf("--validators %d --providers %d --base-port %d --block-time %s",
		s.Validators, s.Providers, s.BasePort, s.BlockTime)
}

func (s shape) validate() error {
	const lastBase = 1<<16 - PortRange
	switch {
	case s.Validators < 1 || s.Validators > PortRange:
		return fmt.Errorf("--validators is %d; a devnet needs at least 1, and has %d ports for all",
			s.Validators, PortRange)
	case s.Providers < 0 || s.Providers > PortRange:
		return fmt.Errorf("--providers is %d; it cannot be negative, and a devnet has %d ports for all",
			s.Providers, PortRange)
	case s.BasePort < 1 || s.BasePort > lastBase:
		return fmt.Errorf("--base-port is %d; it must be from 1 to %d", s.BasePort, lastBase)
	case s.BlockTime < 10*time.Millisecond || s.BlockTime > 30*time.Second:
		return fmt.Errorf("--block-time is %s; it must be from 10ms to 30s", s.BlockTime)
	}
	return nil
}

func (p *plan) withRole(role string) (members []*member) {
	for _, m := range p.Members {
		if m.Role == role {
			members = append(members, m)
		}
	}
	return members
}

// entry is the validator that clients use.
func (p *plan) entry() *member { return p.withRole(roleValidator)[0] }

// readPlan's error matches fs.ErrNotExist if the home has no devnet.
func readPlan(home string) (*plan, error) {
	path := filepath.Join(home, folder, planFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	p := new(plan)
	if err := json.Unmarshal(data, p); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if p.Version < 1 || p.Version > planVersion {
		return nil, fmt.Errorf("%s has format %d; this release reads 1 to %d", path, p.Version, planVersion)
	}
	if slices.Contains(p.Members, nil) || len(p.withRole(roleValidator)) == 0 {
		return nil, fmt.Errorf("%s is damaged: it lacks a member", path)
	}
	return p, nil
}

// agrees refuses options that a resumed devnet would have to ignore.
func (p *plan) agrees(home string, opts Options) error {
	const advice = "leave the flag out to resume it, or use another --home"
	if p.Shape.with(opts) != p.Shape {
		return fmt.Errorf("the devnet in %s was made with %s; %s", home, p.Shape, advice)
	}
	doc, err := genutiltypes.AppGenesisFromFile(genesisPath(filepath.Join(home, folder, p.entry().Name)))
	if err != nil {
		return err
	}
	state, err := genutiltypes.GenesisStateFromAppGenesis(doc)
	if err != nil {
		return err
	}
	for _, assignment := range opts.Params {
		was, changed, err := setParam(state, assignment)
		if err != nil {
			return err
		}
		if changed {
			return fmt.Errorf("the devnet in %s was made with --param %s; %s", home, was, advice)
		}
	}
	return nil
}

func (p *plan) checkPorts(ctx context.Context) error {
	return retry(ctx, releaseTime, func() error {
		for _, m := range p.Members {
			for _, port := range slices.Sorted(maps.Keys(m.Ports)) {
				listener, err := net.Listen("tcp", m.hostPort(port))
				if err != nil {
					return fmt.Errorf("%s needs port %d: %w; free it, or give a new devnet another --base-port",
						m.Name, m.Ports[port], errors.Unwrap(err))
				}
				listener.Close()
			}
		}
		return nil
	})
}

// retry returns try's last error if it has not succeeded within limit.
func retry(ctx context.Context, limit time.Duration, try func() error) error {
	for began := time.Now(); ; {
		if err := try(); err == nil || time.Since(began) > limit {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}

func writeJSON(path string, value any) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(data, '\n'), 0o600)
}
