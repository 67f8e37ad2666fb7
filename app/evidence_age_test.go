package app_test

import (
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"

	"github.com/cosmos/cosmos-sdk/baseapp"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const oneDay = 24 * time.Hour

func TestEvidenceOfANewChainLastsAsLongAsUnbonding(t *testing.T) {
	c := apptest.New(t)
	unbonding, err := c.App.StakingKeeper.UnbondingTime(c.Context())
	require.NoError(t, err)
	require.Equal(t, unbonding, c.App.GetConsensusParams(c.Context()).Evidence.MaxAgeDuration)
}

// A rolling node makes a block a day, and is upgraded on the tenth.
func TestEvidenceAgeGrowsWithoutReachingPrunedBlocks(t *testing.T) {
	const upgrade, last = 10, 40
	for name, c := range map[string]struct {
		before, after time.Duration
		retained      int64
	}{
		"the release's age": {2 * oneDay, 21 * oneDay, last - 21},
		"a devnet's age":    {time.Minute, time.Minute, last - 1},
		"a longer age":      {30 * oneDay, 30 * oneDay, last - 30},
	} {
		t.Run(name, func(t *testing.T) {
			archived := apptest.WithGenesis(types.ModuleName, func(g *types.GenesisState) { g.History.RetainHeight = last })
			old, err := apptest.New(t, archived).App.Export(app.ExportOptions{})
			require.NoError(t, err)
			old.ConsensusParams.Evidence.MaxAgeNumBlocks, old.ConsensusParams.Evidence.MaxAgeDuration = 1, c.before

			options := app.Options{History: app.Rolling}
			a, err := app.New(log.NewNopLogger(), dbm.NewMemDB(), options, baseapp.SetChainID(apptest.ChainID))
			require.NoError(t, err)
			timeOf := func(height int64) time.Time { return time.Date(2031, time.January, int(height), 0, 0, 0, 0, time.UTC) }
			_, err = a.InitChain(&abci.RequestInitChain{
				ChainId: apptest.ChainID, Time: timeOf(0), InitialHeight: old.Height,
				AppStateBytes: old.AppState, ConsensusParams: &old.ConsensusParams,
			})
			require.NoError(t, err)

			var age time.Duration
			var retained int64
			for height := old.Height; height <= last; height++ {
				block, err := a.FinalizeBlock(&abci.RequestFinalizeBlock{Height: height, Time: timeOf(height)})
				require.NoError(t, err)
				commit, err := a.Commit()
				require.NoError(t, err)
				age, retained = block.ConsensusParamUpdates.Evidence.MaxAgeDuration, max(retained, commit.RetainHeight)
				if retained > old.Height {
					require.Greater(t, timeOf(height).Sub(timeOf(retained-1)), age, "evidence is valid for a pruned block")
				}
				switch height {
				case upgrade:
					ctx := a.NewUncachedContext(false, cmtproto.Header{Height: height, Time: timeOf(height)})
					require.NoError(t, a.ExtendEvidenceAge(ctx))
				case upgrade + 1:
					exported, err := a.Export(app.ExportOptions{})
					require.NoError(t, err)
					require.Equal(t, c.after, exported.ConsensusParams.Evidence.MaxAgeDuration)
				}
			}
			require.Equal(t, c.after, age)
			require.Equal(t, c.retained, retained)
		})
	}
}
