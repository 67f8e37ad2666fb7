package devnet

import (
	"time"

	"github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	maxProviderCapacity = 64 << 30
	// A store reserves disk by the chunk, and a devnet has many stores.
	providerChunkSize = 8 << 20
)

var providerRole = role{
	name:    provider.Name,
	command: []string{provider.Name, "start"},
	ports:   []string{portHTTP},
	params: []string{
		"epoch_blocks=20", "max_term_epochs=4294967296",
		"miss_window_epochs=10", "max_misses=3", "jail_epochs=3", "unbonding_epochs=3",
		"activation_blocks=3600", "fill_blocks=60", "blocks_per_mdu=2", "demand_blocks=60",
	},
	count:    func(s shape) int { return s.Providers },
	settings: settingsFor(provider.Settings()),
	setUp:    setUpProvider,
}

// capacityIn is in whole GiB. A provider that offered far more than its disk has free would not be healthy.
func capacityIn(dir string) uint64 {
	free, err := disk.Free(dir)
	if err != nil {
		return maxProviderCapacity
	}
	return min(max(free>>30, 1)<<30, maxProviderCapacity)
}

func setUpProvider(l *layout, m *member) error {
	key, err := l.addOperator(m)
	if err != nil {
		return err
	}
	l.genesis.AddProvider(addressOf(key), m.Name, m.url(portHTTP), capacityIn(l.dir))

	config := provider.DefaultConfig()
	if config.ChainConfig, err = l.addWorker(m, l.entry(), addressOf(key), types.ProviderWorkerMessages()); err != nil {
		return err
	}
	config.Listen = m.hostPort(portHTTP)
	config.ChunkSize = providerChunkSize
	// Repair has to begin well within the time allowed for filling a slot.
	fillTime := time.Duration(min(l.genesis.Params().FillBlocks, 1<<20)) * l.Shape.BlockTime
	config.RepairDelay = min(config.RepairDelay, worker.Duration(fillTime/4))
	return provider.Settings().Write(l.home(m), config)
}
