package world

import (
	"cmp"
	"fmt"
	"time"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/crypto/keys/ed25519"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/offchain/internal/sim/check"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/bucket"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/crowd"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/market"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/operator"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/owner"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/rollup"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/tenant"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/visitor"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// found makes the machines, the parties and the genesis, and starts the chain from that.
func found(s *stage.Stage) (w *world, err error) {
	w = &world{Stage: s, checker: check.New(s)}
	genesis.Edit(s.Genesis, types.ModuleName, func(g *types.GenesisState) {
		setRules(&g.Params, s.Plan.Rules)
		s.Params = g.Params
	})
	for i := range s.Plan.Cast.Nodes {
		s.Nodes = append(s.Nodes, s.NewSheltered(fmt.Sprint("node-", i)))
		w.servers = append(w.servers, new(node.Server))
	}
	if w.operators, err = operator.New(s); err != nil {
		return nil, err
	}
	if w.parties, err = newParties(s, addValidators(s)); err != nil {
		return nil, err
	}
	w.opponent, w.crowd, w.faults = newAdversary(s), crowd.New(s), newFaults(w)
	s.Delicate = func(m *stage.Machine) { w.faults.spring(m, false) }
	s.SlowDown = func(m *stage.Machine, seed uint64) { w.faults.slowDown(m, seed) }
	document, err := s.Genesis.Build()
	if err != nil {
		return nil, err
	}
	node.Squeeze(max(s.Plan.Rules.Squeeze, 1))
	s.Chain, err = node.New(document, node.Config{
		GasPrices: math.LegacyNewDecWithPrec(s.Plan.Rules.GasPrice, 6).String() + app.Denom,
		OnFault:   func(fault string) { s.Fail(check.Consensus, "%s", fault) },
	})
	return w, err
}

func setRules(p *types.Params, r plan.Rules) {
	p.BlockTime, p.EpochBlocks = r.BlockTime, r.EpochBlocks
	p.FillBlocks, p.DemandBlocks, p.ActivationBlocks = r.FillBlocks, r.DemandBlocks, r.ActivationBlocks
	p.BlocksPerMdu, p.MaxMisses, p.MissWindowEpochs = r.BlocksPerMDU, r.MaxMisses, r.MissWindow
	p.JailEpochs, p.LostAfterEpochs, p.UnbondingEpochs = r.JailEpochs, r.LostAfter, 8
	p.Price = math.NewInt(r.Rate * types.MDUsPerGiB * mdu.Slots)
	if p.SweepEpochs = cmp.Or(r.SweepEpochs, p.SweepEpochs); r.SweepEpochs == 0 {
		p.SweepsFromEpoch = 0
	}
	// The workers' own terms are in days, however short an epoch is.
	p.MaxTermEpochs = max(p.MaxTermEpochs, p.EpochsFor(400*24*time.Hour))
}

// addValidators returns the operators' keys.
func addValidators(s *stage.Stage) (keys []stage.Key) {
	count := 1
	if s.Plan.Cast.AltDA {
		count = 4
	}
	for i := range count {
		name := fmt.Sprint("validator-", i)
		keys = append(keys, s.NewKey(name, 1_000_000*stage.NIL))
		consensusKey := ed25519.GenPrivKeyFromSecret([]byte(name)).PubKey()
		s.Genesis.AddValidator(keys[i].PrivKey, name, consensusKey, 100_000*stage.NIL)
	}
	return keys
}

func newParties(s *stage.Stage, validators []stage.Key) ([]stage.Party, error) {
	parties := []stage.Party{visitor.New(s)}
	for i := range s.Plan.Cast.Owners {
		parties = append(parties, owner.New(s, fmt.Sprint("owner-", i)))
	}
	for i := range s.Plan.Cast.Tenants {
		parties = append(parties, tenant.New(s, i))
	}
	if s.Plan.Strategy != "" {
		parties = append(parties, market.New(s))
	}
	if s.Plan.Cast.S3 {
		b, err := bucket.New(s)
		if err != nil {
			return nil, err
		}
		parties = append(parties, b)
	}
	if s.Plan.Cast.AltDA {
		r, err := rollup.New(s, validators)
		if err != nil {
			return nil, err
		}
		parties = append(parties, r)
	}
	return parties, nil
}
