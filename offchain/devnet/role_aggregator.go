package devnet

import (
	"path/filepath"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// sealBlocks is how long a devnet's aggregator lets a file wait for others.
const sealBlocks = 4

var aggregatorRole = role{
	name:    aggregator.Name,
	command: []string{aggregator.Name, "start"},
	ports:   []string{portHTTP},
	// With too few providers for a deal it could store nothing.
	count: func(s shape) int { return min(s.Providers/mdu.Slots, 1) },
	setUp: setUpAggregator,
}

func setUpAggregator(l *layout, m *member) error {
	key, err := worker.EnsureKey(l.home(m), m.Role)
	if err != nil {
		return err
	}
	if _, err := aggregator.EnsureToken(l.home(m)); err != nil {
		return err
	}
	m.Address = key.Address().String()
	l.genesis.AddAccount(key.Address(), operatorBalance)

	config := aggregator.DefaultConfig()
	config.ChainConfig = worker.ChainConfig{Node: l.entry().url(portRPC), ChainID: l.ChainID}
	config.Listen = m.hostPort(portHTTP)
	config.AllowPrivate = true
	config.SealAge = worker.Duration(sealBlocks * l.Shape.BlockTime)
	return aggregator.Settings().Write(l.home(m), config)
}

// aggregatorAccess returns the address and token of the aggregator of the devnet
// in home, or empty strings if there is none.
func (p *plan) aggregatorAccess(home string) (url, token string) {
	for _, m := range p.withRole(aggregator.Name) {
		if token, err := aggregator.ReadToken(filepath.Join(home, folder, m.Name)); err == nil {
			return m.url(portHTTP), token
		}
	}
	return "", ""
}
