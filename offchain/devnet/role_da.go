package devnet

import (
	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

const daChunkSize = 16 << 20

var daRole = role{
	name:    availability.Name,
	command: []string{availability.Name, "start"},
	ports:   []string{portHTTP},
	params: []string{
		"availability.backing_blocks=600", "availability.grace_blocks=60", "availability.retention_blocks=1200",
		"availability.answer_blocks=120", "availability.jail_time=1m",
	},
	count:    func(s shape) int { return s.Validators },
	settings: settingsFor(availability.Settings()),
	setUp:    setUpDA,
}

// setUpDA registers the worker of the validator with the same number.
func setUpDA(l *layout, m *member) error {
	validator := l.withRole(roleValidator)[m.index]
	operator, err := sdk.AccAddressFromBech32(validator.Address)
	if err != nil {
		return err
	}
	config := availability.DefaultConfig()
	if config.ChainConfig, err = l.addWorker(m, validator, operator, types.WorkerMessages()); err != nil {
		return err
	}
	key, err := worker.LoadKey(l.home(m), availability.Name)
	if err != nil {
		return err
	}
	genesis.Edit(l.genesis, types.ModuleName, func(g *types.GenesisState) {
		g.Workers = append(g.Workers, types.Worker{
			Validator: m.Address, Endpoint: m.url(portHTTP), Key: key.PubKey().Bytes(), Earnings: math.ZeroInt(),
		})
	})
	config.Listen, config.ChunkSize = m.hostPort(portHTTP), daChunkSize
	return availability.Settings().Write(l.home(m), config)
}
