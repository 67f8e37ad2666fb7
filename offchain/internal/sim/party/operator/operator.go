// Package operator plays the providers' operators. Each runs the real provider, replaces its lost disks, and gets it
// out of jail.
package operator

import (
	"context"
	"fmt"
	"path/filepath"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Store is the folder of a provider's shards, in its home.
const Store = "store"

// bond is ten times the least, so that an opponent with under a third of all bond can still have many providers.
var bond = math.NewInt(1000 * stage.NIL)

// Operators are all of them.
type Operators struct {
	stage *stage.Stage
	// office is where they send their own transactions from.
	office  *stage.Machine
	configs []provider.Config
	busy    map[*stage.Provider]bool
	// wiped has the providers whose lost disks are yet to be replaced.
	wiped map[*stage.Provider]bool
}

// New registers the providers in the genesis.
func New(s *stage.Stage) (*Operators, error) {
	o := &Operators{
		stage: s, office: s.NewSheltered("operators"),
		busy: map[*stage.Provider]bool{}, wiped: map[*stage.Provider]bool{},
	}
	cast := s.Plan.Cast
	for i := range cast.Providers {
		name, hostile := fmt.Sprint("provider-", i), i >= cast.Providers-cast.Hostile
		if hostile {
			name = stage.Opponent + "-" + name
		}
		p := &stage.Provider{Machine: s.NewMachine(name), Key: s.NewKey(name, 10_000*stage.NIL), Hostile: hostile}
		p.Address = p.Key.Address().String()
		workerKey := s.NewKey(name+"-worker", 10_000*stage.NIL)
		if err := p.WriteKey(provider.Name, workerKey); err != nil {
			return nil, err
		}
		shards := uint64(cast.Shards)
		if i >= cast.Providers-cast.Large {
			shards = plan.ManyShards
		}
		s.Genesis.AddProvider(p.Key.Address(), name, p.URL(), shards*mdu.ShardSize)
		genesis.Edit(s.Genesis, types.ModuleName, func(g *types.GenesisState) { g.Providers[i].Bond = bond })
		s.Genesis.Grant(p.Key.Address(), workerKey.Address(), types.ProviderWorkerMessages())
		s.Providers, o.configs = append(s.Providers, p), append(o.configs, configOf(s, p))
	}
	return o, nil
}

func configOf(s *stage.Stage, p *stage.Provider) provider.Config {
	r := plan.Random(s.Plan.Seed + uint64(len(s.Providers)))
	config := provider.DefaultConfig()
	config.ChainConfig, config.Listen, config.Store = s.ChainConfig(p.Machine), p.Listen(), Store
	config.Operator, config.SkipEndpointCheck = p.Address, true
	config.ChunkSize = plan.Pick[worker.Size](r, 4, 16, 64) * mdu.ShardSize
	config.StoreSize = plan.Pick[worker.Size](r, 64, 4096) * mdu.ShardSize
	config.MaxOffered = plan.Pick[worker.Size](r, 0, 256, 256, 256) * mdu.ShardSize
	config.RepairDelay = worker.Duration(s.Blocks(s.Params.FillBlocks) / 4)
	config.FeeReserve, config.ScrubInterval = worker.Duration(96*s.Epoch()), worker.Duration(48*s.Epoch())
	if s.Plan.Rules.PaidReads {
		config.FreeReads = 0
	}
	return config
}

// Start runs the providers.
func (o *Operators) Start() {
	for i, p := range o.stage.Providers {
		p.Serve(func(ctx context.Context) error {
			if o.wiped[p] {
				if err := replaceDisk(p.Home, o.configs[i]); err != nil {
					return err
				}
				o.wiped[p] = ctx.Err() != nil
			}
			return provider.Run(ctx, p.Home, o.configs[i], p.Log)
		})
	}
}

// Wipe empties a stopped provider's disk. Its operator replaces that before it starts again.
func (o *Operators) Wipe(p *stage.Provider) {
	p.Disk.Wipe(Store)
	o.wiped[p] = true
}

// replaceDisk follows the manual. An earlier try may have declared the old disk lost already.
func replaceDisk(home string, config provider.Config) error {
	path := filepath.Join(home, Store)
	if provider.AddDisk(home, config, path) == nil {
		return nil
	}
	if err := provider.DeclareDiskLost(home, config, path); err != nil {
		return err
	}
	return provider.AddDisk(home, config, path)
}

// Tend has the operator of each jailed provider that is up restore its bond and resume, once it may.
func (o *Operators) Tend() {
	for _, p := range o.stage.Providers {
		record := o.stage.State.Providers[p.Address]
		if record == nil || record.Status != types.ProviderJailed || record.Suspect() || !p.Up() ||
			record.JailedUntilEpoch > o.stage.State.Epoch.Number {
			continue
		}
		update := &types.MsgUpdateProvider{Provider: p.Address, Bond: new(types.Coin(math.MaxInt(record.Bond, bond)))}
		o.send(p, update, &types.MsgResumeProvider{Provider: p.Address})
	}
}

// Leave has a provider hand over its slots.
func (o *Operators) Leave(p *stage.Provider) { o.send(p, &types.MsgLeave{Provider: p.Address}) }

func (o *Operators) send(p *stage.Provider, msgs ...sdk.Msg) {
	if o.busy[p] {
		return
	}
	o.busy[p] = true
	o.office.Host.Go(func() {
		_, err := o.stage.Send(context.Background(), o.office, p.Key, msgs...)
		o.stage.Debug("%s's operator sent %T: %v", p.Name, msgs[len(msgs)-1], err)
		o.busy[p] = false
	})
}
