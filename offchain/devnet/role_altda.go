package devnet

import (
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// altDASealBlocks is how long a devnet's Alt-DA server lets a payload wait for others.
const altDASealBlocks = 20

var altDARole = role{
	name:    altda.Name,
	command: []string{availability.Name, "serve"},
	ports:   []string{portHTTP},
	// With too few providers for a deal it could keep nothing beyond retention.
	count:    func(s shape) int { return min(s.Providers/mdu.Slots, 1) },
	settings: settingsFor(altda.Settings()),
	setUp:    setUpAltDA,
}

func setUpAltDA(l *layout, m *member) (err error) {
	config := altda.DefaultConfig()
	if config.ChainConfig, err = l.addPayer(m); err != nil {
		return err
	}
	config.Listen, config.DailyBudget = m.hostPort(portHTTP), operatorBalance/10
	config.SealAge = min(config.SealAge, worker.Duration(altDASealBlocks*l.Shape.BlockTime))
	return altda.Settings().Write(l.home(m), config)
}
