package rollup

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"cosmossdk.io/math"

	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// Unslashed is the check that a validator loses no stake while it and its peers are up.
const Unslashed plan.Check = "unslashed"

// validators are the availability workers.
type validators struct {
	stage  *stage.Stage
	params types.Params
	// machines and configs are in one order.
	machines []*stage.Machine
	configs  []availability.Config
}

// newValidators registers a worker for each validator's key, and shortens the periods so that a run outlasts them.
func newValidators(s *stage.Stage, r *rand.Rand, operators []stage.Key) (*validators, error) {
	v := &validators{stage: s}
	genesis.Edit(s.Genesis, types.ModuleName, func(g *types.GenesisState) {
		p := &g.Params
		p.RotationBlocks, p.BackingBlocks, p.GraceBlocks, p.TimeoutBlocks, p.AnswerBlocks = 20, 20, 10, 40, 30
		p.RetentionBlocks, p.JailTime = plan.Pick[uint32](r, 40, 100, 160), time.Minute
		p.BaseFee, p.Deposit = plan.Pick[uint64](r, 100, 5000), plan.Pick[uint64](r, 1000, 20_000)
		v.params = *p
	})
	for i, operator := range operators {
		name := fmt.Sprint("da-", i)
		m, key := s.NewMachine(name), s.NewKey(name, 10_000*stage.NIL)
		if err := m.WriteKey(availability.Name, key); err != nil {
			return nil, err
		}
		c := availability.DefaultConfig()
		c.ChainConfig, c.Listen, c.SkipEndpointCheck = s.ChainConfig(m), m.Listen(), true
		c.Operator, c.Fisherman = operator.Address().String(), r.IntN(4) == 0
		c.ChunkSize, c.CacheSize, c.MaxUnpaid, c.MaxUnpaidPerSender = 64<<10, 1<<20, 4<<20, 1<<20
		s.Genesis.Grant(operator.Address(), key.Address(), types.WorkerMessages())
		genesis.Edit(s.Genesis, types.ModuleName, func(g *types.GenesisState) {
			g.Workers = append(g.Workers, types.Worker{
				Validator: c.Operator, Endpoint: m.URL(), Key: key.PubKey().Bytes(), Earnings: math.ZeroInt(),
			})
		})
		v.machines, v.configs = append(v.machines, m), append(v.configs, c)
	}
	return v, nil
}

func (v *validators) start() {
	for i, m := range v.machines {
		m.Serve(func(ctx context.Context) error { return availability.Run(ctx, m.Home, v.configs[i], m.Log) })
	}
}

// calm returns for how long all of them have had no excuse.
func (v *validators) calm() time.Duration {
	calm := v.stage.Weather.Calm()
	for _, m := range v.machines {
		calm = min(calm, m.Weather.Calm())
	}
	return calm
}

// check looks for slashes in the last block.
func (v *validators) check() {
	result := v.stage.Chain.Last().Result
	events := result.Events[:len(result.Events):len(result.Events)]
	for _, tx := range result.TxResults {
		events = append(events, tx.Events...)
	}
	for _, e := range events {
		if e.Type != proto.MessageName(&types.EventSlashed{}) {
			continue
		}
		fields := map[string]string{}
		for _, a := range e.Attributes {
			fields[a.Key] = strings.Trim(a.Value, `"`)
		}
		for i, c := range v.configs {
			if c.Operator == fields["validator"] {
				v.judge(v.machines[i], fields["fault"])
			}
		}
	}
}

// judge excuses silence by a fault of the validator's own while the challenge was open. Backers answer for a
// candidate that gets too few votes, so any validator's fault excuses withholding. Nothing excuses fraud.
func (v *validators) judge(m *stage.Machine, fault string) {
	s, excused := v.stage, false
	switch fault {
	case "silence":
		excused = s.Calm(m) < s.Blocks(uint64(v.params.AnswerBlocks))
	case "withholding":
		excused = v.calm() < s.Blocks(uint64(v.params.TimeoutBlocks))
	}
	s.Note("the validator of %s is slashed for %s", m.Name, fault)
	if !excused {
		s.Fail(Unslashed, "the validator of %s is slashed for %s, though no fault excuses it", m.Name, fault)
	}
}
