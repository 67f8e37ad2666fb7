package devnet

import (
	"os"
	"path/filepath"
	"strings"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"

	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	"github.com/cosmos/cosmos-sdk/x/genutil"

	"github.com/nilchain/nilchain/app"
)

const (
	roleValidator  = "validator"
	validatorStake = 1_000_000_000_000

	portRPC  = "rpc"
	portP2P  = "p2p"
	portGRPC = "grpc"
	portREST = "rest"
)

var validatorRole = role{
	name:    roleValidator,
	command: []string{"start"},
	ports:   []string{portRPC, portP2P, portGRPC, portREST},
	params:  []string{"gov.voting_period=30s", "gov.expedited_voting_period=1s"},
	count:   func(s shape) int { return s.Validators },
	setUp:   setUpValidator,
}

func setUpValidator(l *layout, m *member) error {
	comet := l.cometConfig(m)
	if err := os.MkdirAll(filepath.Dir(comet.GenesisFile()), 0o700); err != nil {
		return err
	}
	_, consensusKey, err := genutil.InitializeNodeValidatorFiles(comet)
	if err != nil {
		return err
	}
	operator, err := l.addOperator(m)
	if err != nil {
		return err
	}
	l.genesis.AddValidator(operator, m.Name, consensusKey, validatorStake)

	// Each validator dials those before it.
	var peers []string
	for _, peer := range l.withRole(roleValidator)[:m.index] {
		key, err := p2p.LoadNodeKey(l.cometConfig(peer).NodeKeyFile())
		if err != nil {
			return err
		}
		peers = append(peers, p2p.IDAddressString(key.ID(), peer.hostPort(portP2P)))
	}
	comet.P2P.PersistentPeers = strings.Join(peers, ",")

	node := app.DefaultAppConfig()
	// Serving snapshots would keep 20,000 blocks from being pruned.
	node.StateSync.SnapshotInterval = 0
	node.GRPC.Address = m.hostPort(portGRPC)
	node.API.Address = "tcp://" + m.hostPort(portREST)
	cmtconfig.WriteConfigFile(filepath.Join(comet.RootDir, "config", "config.toml"), comet)
	serverconfig.WriteConfigFile(filepath.Join(comet.RootDir, "config", "app.toml"), node)
	return nil
}

func (l *layout) cometConfig(m *member) *cmtconfig.Config {
	c := app.DefaultCometConfig().SetRoot(l.home(m))
	c.Moniker = m.Name
	c.LogLevel = "state:info,*:error"
	c.RPC.ListenAddress = "tcp://" + m.hostPort(portRPC)
	c.RPC.MaxSubscriptionClients = 2 * PortRange
	c.P2P.ListenAddress = "tcp://" + m.hostPort(portP2P)
	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	c.P2P.MaxNumInboundPeers = PortRange
	// The defaults suit the internet, and would dwarf a short block time.
	c.P2P.FlushThrottleTimeout = 5 * time.Millisecond
	c.Consensus.PeerGossipSleepDuration = 20 * time.Millisecond
	c.Consensus.TimeoutPropose = time.Second
	c.Consensus.TimeoutCommit = l.Shape.BlockTime
	return c
}

func genesisPath(validatorHome string) string {
	return filepath.Join(validatorHome, "config", "genesis.json")
}
