package pool

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Committee draws each seat by bond among the providers that are proving. Only a member can
// change the next seed by withholding its proof, so more addresses give nobody more seeds to choose from.
func (pl *Pool) Committee(s *step.Step) (members []uint64, _ error) {
	provers, rng := classes{committeeClass, committeeClass}, random.New("committee", s.Now.Seed)
	for _, frozen := range []bool{true, false} {
		view := pl.view(s, frozen)
		total, err := view.total(provers)
		for seat := 0; err == nil && total > 0 && seat < types.CommitteeSeats; seat++ {
			var found leaf
			found, _, err = view.find(provers, rng.WideBelow(total))
			members = append(members, found.number())
		}
		if err != nil || len(members) > 0 {
			slices.Sort(members)
			return slices.Compact(members), err
		}
	}
	return nil, nil
}
