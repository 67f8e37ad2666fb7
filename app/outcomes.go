package app

import (
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/internal/nodequery"
)

// The results of the last blocks are kept in memory, up to the first of these limits.
const (
	outcomeBlocks = 600
	outcomeBytes  = 32 << 20
)

// outcomes lets a sender learn how its transaction ended from a node that stores no results and has
// no index. The gate guards it.
type outcomes struct {
	blocks []blockOutcomes
	bytes  int
}

type blockOutcomes struct {
	height  int64
	results []*abci.ExecTxResult
	bytes   int
}

func (o *outcomes) add(height int64, results []*abci.ExecTxResult) {
	block := blockOutcomes{height: height, results: results}
	for _, result := range results {
		block.bytes += result.Size()
	}
	o.blocks, o.bytes = append(o.blocks, block), o.bytes+block.bytes
	for len(o.blocks) > outcomeBlocks || o.bytes > outcomeBytes && len(o.blocks) > 1 {
		o.bytes -= o.blocks[0].bytes
		o.blocks = slices.Delete(o.blocks, 0, 1)
	}
}

// find answers nodequery.Outcome.
func (o *outcomes) find(data []byte) ([]byte, error) {
	place, err := nodequery.ParsePlace(data)
	if err != nil {
		return nil, sdkerrors.ErrInvalidRequest.Wrap(err.Error())
	}
	for _, block := range o.blocks {
		if block.height == place.Height && int(place.Index) < len(block.results) {
			return block.results[place.Index].Marshal()
		}
	}
	return nil, sdkerrors.ErrNotFound.Wrapf("transaction %d of block %d is not among the recent ones",
		place.Index, place.Height)
}
