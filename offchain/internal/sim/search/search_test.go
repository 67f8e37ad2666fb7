package search_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
)

func TestShrinkKeepsJustWhatTheFailureNeeds(t *testing.T) {
	p := plan.Draw(2)
	p.Cast.S3, p.Cast.AltDA = true, true
	first, decoy, last := p.Events[3], p.Events[10], p.Events[len(p.Events)/2]
	plays := 0
	play := func(_ context.Context, p plan.Plan) (run search.Run, _ error) {
		plays++
		run.Plan = p
		switch has := func(e plan.Event) bool { return slices.Contains(p.Events, e) }; {
		case has(first) && has(last) && p.Cast.S3:
			run.Failure = &plan.Failure{Check: "wanted", At: last.At}
		case has(decoy):
			run.Failure = &plan.Failure{Check: "another", At: decoy.At}
		}
		return run, nil
	}
	failed, _ := play(t.Context(), p)
	shrunk := search.Shrink(t.Context(), play, failed).Plan
	require.Equal(t, []plan.Event{first, last}, shrunk.Events)
	require.True(t, shrunk.Cast.S3)
	require.False(t, shrunk.Cast.AltDA)
	require.Less(t, plays, 80)
}

func TestCampaignSteersTowardsStrain(t *testing.T) {
	const wait plan.Check = "wait"
	drawn := 0.0
	play := func(_ context.Context, p plan.Plan) (search.Run, error) {
		strain := 0.0
		for _, e := range p.Events {
			if e.Kind == plan.Tactic {
				strain += float64(e.For) / float64(p.Ticks)
			}
		}
		if slices.Equal(p.Events, plan.Draw(p.Seed).Events) {
			drawn = max(drawn, strain)
		}
		return search.Run{Plan: p, Outcome: plan.Outcome{Epochs: 2, Strain: map[plan.Check]float64{wait: strain}}}, nil
	}
	c := &search.Campaign{Next: 1}
	require.NoError(t, c.Run(t.Context(), play, 1, func(search.Run) bool { return c.Runs < 600 }))
	require.Equal(t, 1200, c.Epochs)
	require.Greater(t, c.Hardest[wait].Strain[wait], 1.5*drawn)
}

func TestCampaignStopsAtAnError(t *testing.T) {
	broken := errors.New("broken")
	play := func(context.Context, plan.Plan) (search.Run, error) { return search.Run{}, broken }
	require.ErrorIs(t, new(search.Campaign).Run(t.Context(), play, 3, func(search.Run) bool { return true }), broken)
}

func TestCampaignKeepsToTheFociOfAChange(t *testing.T) {
	require.Empty(t, search.FociFor([]string{"offchain/s3/pins.go", "offchain/chain/signer.go"}))
	c := &search.Campaign{Foci: search.FociFor([]string{"offchain/s3/pins.go", "offchain/internal/payer/payer.go"})}
	played := map[plan.Focus]bool{}
	play := func(_ context.Context, p plan.Plan) (search.Run, error) {
		played[p.Focus] = true
		return search.Run{}, nil
	}
	require.NoError(t, c.Run(t.Context(), play, 1, func(search.Run) bool { return c.Runs < 40 }))
	require.Equal(t, map[plan.Focus]bool{plan.OnS3: true, plan.OnAltDA: true}, played)
}
