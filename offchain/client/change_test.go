package client

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// No message makes a deal of state format 1 any more, so these are written out.
func TestADealThatAnUnrecordedFolderMayNeed(t *testing.T) {
	deal := func(id types.DealID, ordinal uint64, renewal *types.Renewal) Deal {
		return Deal{Deal: types.Deal{Id: id, Cid: id.String(), Ordinal: ordinal, Status: types.DealActive, Renewal: renewal}}
	}
	file, old, recent := deal(1, 0, &types.Renewal{Epochs: 5}), deal(2, 0, nil), deal(3, 1, nil)
	for name, test := range map[string]struct {
		taken  Deal
		inv    Inventory
		home   string
		change Change
		want   bool
	}{
		"another old deal may have a manifest": {file, Inventory{Deals: []Deal{file, old}}, "", Cancelling, true},
		"that one needs no renewal":            {file, Inventory{Deals: []Deal{file, old}}, "", StoppingRenewal, false},
		"it is the subject's own manifest":     {file, Inventory{Deals: []Deal{file, old}}, file.Cid, Cancelling, false},
		"the other deal is recent":             {file, Inventory{Deals: []Deal{file, recent}}, "", Cancelling, false},
		"the deal itself is recent":            {recent, Inventory{Deals: []Deal{old, recent}}, "", Cancelling, false},
		"the other has been recorded since": {
			file, Inventory{Deals: []Deal{file, old}, Folders: []types.Folder{{DealId: old.Id}}}, "", Cancelling, false,
		},
	} {
		taken := []Deal{test.taken}
		require.Equal(t, test.want, test.inv.unrecordedMayNeed(taken, taken, test.home, test.change), name)
	}
}
