package chainview

import (
	"context"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Calendar turns terms into epochs at one height.
type Calendar struct {
	types.Params
	Now *types.QueryEpochResponse
	// Upgraded is false on a chain of state format 1.
	Upgraded bool
	HasPins  bool
}

// Calendar returns that of the latest block.
func (v View) Calendar(ctx context.Context) (Calendar, error) {
	params, err := v.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return Calendar{}, err
	}
	now, err := v.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	return Calendar{
		Params: params.Params.Complete(types.DefaultParams()), Now: now,
		Upgraded: params.Params.LostAfterEpochs != 0, HasPins: params.StateFormat >= pinsFormat,
	}, err
}

// Left is how long a readable deal has to run.
func (c Calendar) Left(d *types.Deal) time.Duration {
	wholeEpochs := float64(d.EndEpoch) - float64(c.Now.Epoch.Number) - 1
	return Span(float64(c.Now.Epoch.End()-c.Now.Height)+wholeEpochs*float64(c.EpochBlocks), c.BlockTime)
}

// Lacking is the epochs that bring a deal up to a term, or none if it is within 1% of that.
func (c Calendar) Lacking(d *types.Deal, term time.Duration) uint64 {
	epochs, has := c.EpochsFor(term), d.TermEpochs
	if d.Status.Readable() {
		if c.Left(d) >= term-term/100 {
			return 0
		}
		has = uint64(max(d.EndEpoch, c.Now.Epoch.Number+1) - c.Now.Epoch.Number - 1)
	}
	return epochs - min(has, epochs)
}
