package app

import (
	"errors"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"cosmossdk.io/collections"
	corestore "cosmossdk.io/core/store"

	sdk "github.com/cosmos/cosmos-sdk/types"
)

// Evidence of double signing must stay valid for as long as the stake can be slashed, which is the
// unbonding time. A running chain cannot move to that age at once. A node that has pruned a block
// cannot verify evidence about it, and would reject a block that other nodes accept. So the age grows
// with the clock, and evidence that has expired never becomes valid again.

// oldEvidenceAge is what chains of format 2 started with. A shorter age was chosen on purpose, so that
// a test network prunes early.
const oldEvidenceAge = 48 * time.Hour

// newEvidenceClock holds the time, in Unix nanoseconds, at which the age last grew. It is set only
// while the age is growing.
func newEvidenceClock(store corestore.KVStoreService) collections.Item[int64] {
	prefix := collections.NewPrefix("nilchain/evidence_clock")
	return collections.NewItem(collections.NewSchemaBuilder(store), prefix, "evidence_clock", collections.Int64Value)
}

// extendEvidenceAge starts the evidence age on its way to the unbonding time.
func (m *migrator) extendEvidenceAge(ctx sdk.Context) error {
	evidence := m.base.GetConsensusParams(ctx).Evidence
	if evidence == nil || evidence.MaxAgeDuration < oldEvidenceAge {
		return nil
	}
	return m.evidenceClock.Set(ctx, ctx.BlockTime().UnixNano())
}

// growEvidenceAge adds the time since the last block to an age that is growing.
func (m *migrator) growEvidenceAge(ctx sdk.Context) error {
	last, err := m.evidenceClock.Get(ctx)
	if errors.Is(err, collections.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	unbonding, err := m.StakingKeeper.UnbondingTime(ctx)
	if err != nil {
		return err
	}
	params, now := m.base.GetConsensusParams(ctx), ctx.BlockTime()
	age := &params.Evidence.MaxAgeDuration
	if *age >= unbonding {
		return m.evidenceClock.Remove(ctx)
	}
	*age += min(now.Sub(time.Unix(0, last)), unbonding-*age)
	if err := m.base.StoreConsensusParams(ctx, params); err != nil {
		return err
	}
	return m.evidenceClock.Set(ctx, now.UnixNano())
}

// exportedConsensusParams gives an age that is still growing its final value, as a chain that starts
// from a genesis has pruned nothing.
func (m *migrator) exportedConsensusParams(ctx sdk.Context) (cmtproto.ConsensusParams, error) {
	params := m.base.GetConsensusParams(ctx)
	growing, err := m.evidenceClock.Has(ctx)
	if err != nil || !growing {
		return params, err
	}
	unbonding, err := m.StakingKeeper.UnbondingTime(ctx)
	params.Evidence.MaxAgeDuration = max(params.Evidence.MaxAgeDuration, unbonding)
	return params, err
}
