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
	count:    func(s shape) int { return min(s.Providers/mdu.Slots, 1) },
	settings: settingsFor(aggregator.Settings()),
	setUp:    setUpAggregator,
}

func setUpAggregator(l *layout, m *member) (err error) {
	config := aggregator.DefaultConfig()
	if config.ChainConfig, err = l.addPayer(m); err != nil {
		return err
	}
	if _, err := aggregator.EnsureToken(l.home(m)); err != nil {
		return err
	}
	config.Listen, config.SealAge = m.hostPort(portHTTP), worker.Duration(sealBlocks*l.Shape.BlockTime)
	return aggregator.Settings().Write(l.home(m), config)
}

// aggregatorAccess returns the address and token of the aggregator among the
// homes in dir, or empty strings if there is none.
func (p *plan) aggregatorAccess(dir string) (url, token string) {
	for _, m := range p.withRole(aggregator.Name) {
		if token, err := aggregator.ReadToken(filepath.Join(dir, m.Name)); err == nil {
			return m.url(portHTTP), token
		}
	}
	return "", ""
}
