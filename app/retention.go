package app

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"

	pruningtypes "cosmossdk.io/store/pruning/types"
)

// HistoryMode says what a node keeps of the past.
type HistoryMode string

const (
	// Rolling deletes old states, and old blocks once providers hold them.
	Rolling HistoryMode = "rolling"
	// Archive deletes no block, and no state unless the pruning setting says so.
	Archive HistoryMode = "archive"
)

// ParseHistoryMode reads a mode in either case. Empty text is Rolling.
func ParseHistoryMode(text string) (HistoryMode, error) {
	switch mode := HistoryMode(strings.ToLower(strings.TrimSpace(text))); mode {
	case "", Rolling:
		return Rolling, nil
	case Archive:
		return Archive, nil
	default:
		return "", fmt.Errorf("%.64q is neither %s nor %s", text, Rolling, Archive)
	}
}

const (
	// minStates is the fewest states that a rolling node keeps for queries.
	minStates     = 200
	stateInterval = 10
	// pruneStep is the most blocks pruned at once: consensus waits while CometBFT deletes them.
	pruneStep = 200
	// marksPerAge is how many block times are noted in each span of the evidence age.
	marksPerAge = 64

	// retentionKey is in the application's database, outside the state.
	retentionKey     = "nilchain/retention"
	retentionVersion = 1
)

// retention decides which blocks a node may delete. Its exported fields are stored.
type retention struct {
	db        dbm.DB
	minBlocks int64
	// now is the time of the block being committed.
	now time.Time

	Version int `json:"version"`
	// Pruned is the last height that CometBFT was told to keep from.
	Pruned int64 `json:"pruned"`
	// Aged is the last block known to be older than the evidence age in time.
	Aged int64 `json:"aged"`
	// Marks are some later blocks, oldest first. The application knows no other block's time.
	Marks []blockMark `json:"marks"`
}

type blockMark struct {
	Height int64     `json:"height"`
	Time   time.Time `json:"time"`
}

// setUpHistory applies the mode. It comes before the state is loaded.
func (app *App) setUpHistory(db dbm.DB, opts Options) error {
	states, snapshots := app.CommitMultiStore(), app.SnapshotManager()
	if states.GetPruning().Strategy == pruningtypes.PruningDefault {
		switch opts.History {
		case Archive:
			states.SetPruning(pruningtypes.NewPruningOptions(pruningtypes.PruningNothing))
		case Rolling:
			keep := uint64(minStates)
			if snapshots != nil {
				keep = max(keep, snapshots.GetInterval())
			}
			states.SetPruning(pruningtypes.NewCustomPruningOptions(keep, stateInterval))
		}
	}
	// The store stops pruning for ever at the first snapshot that the node did not take, as after
	// state sync or a restore. It need not wait for snapshots if it keeps an interval of states.
	if snapshots != nil && states.GetPruning().KeepRecent >= snapshots.GetInterval() {
		states.SetSnapshotInterval(0)
	}
	if opts.History != Rolling {
		return nil
	}
	app.retention = &retention{db: db, minBlocks: int64(min(opts.MinRetainBlocks, 1<<62)), Version: retentionVersion}
	stored, err := db.Get([]byte(retentionKey))
	if err == nil && stored != nil {
		err = json.Unmarshal(stored, app.retention)
	}
	if err == nil && app.retention.Version != retentionVersion {
		err = fmt.Errorf("it has version %d, and this program reads version %d",
			app.retention.Version, retentionVersion)
	}
	if err != nil {
		return fmt.Errorf("read the record of pruning: %w", err)
	}
	return nil
}

// retainHeight never passes a block that providers do not hold. Nor does it pass one for which
// evidence could still come: CometBFT would keep its header and commit, and never go back for them.
func (app *App) retainHeight() (int64, error) {
	r, height := app.retention, app.LastBlockHeight()
	ctx := app.NewUncachedContext(false, cmtproto.Header{Height: height})
	archived, err := app.NilstoreKeeper.RetainHeight(ctx)
	evidence := app.GetConsensusParams(ctx).Evidence
	if err != nil || evidence == nil {
		return 0, err
	}
	changed := r.age(height, evidence.MaxAgeDuration)

	keep := max(evidence.MaxAgeNumBlocks, r.minBlocks)
	if snapshots := app.SnapshotManager(); snapshots != nil {
		// A node that starts from a snapshot needs the blocks after it.
		keep = max(keep, snapshots.GetSnapshotBlockRetentionHeights())
	}
	retain := max(min(archived, height-keep, r.Aged+1, r.Pruned+pruneStep), 0)
	if retain > r.Pruned {
		r.Pruned, changed = retain, true
	}
	if !changed {
		return retain, nil
	}
	record, err := json.Marshal(r)
	if err != nil {
		return 0, err
	}
	// A write that a crash loses only puts pruning off.
	return retain, r.db.Set([]byte(retentionKey), record)
}

// age moves the marks on to the block at height, and reports whether they changed.
func (r *retention) age(height int64, maxAge time.Duration) (changed bool) {
	for len(r.Marks) > 0 && r.now.Sub(r.Marks[0].Time) > maxAge {
		r.Aged, r.Marks, changed = r.Marks[0].Height, r.Marks[1:], true
	}
	if len(r.Marks) == 0 || r.now.Sub(r.Marks[len(r.Marks)-1].Time) >= maxAge/marksPerAge {
		r.Marks, changed = append(r.Marks, blockMark{height, r.now}), true
	}
	return changed
}
