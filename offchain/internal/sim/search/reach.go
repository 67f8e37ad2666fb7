package search

import (
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// reaches has the foci that work the code in a folder hardest. Any other code needs them all.
var reaches = []struct {
	folder string
	foci   []plan.Focus
}{
	{"offchain/s3/", []plan.Focus{plan.OnS3}},
	{"offchain/altda/", []plan.Focus{plan.OnAltDA}},
	{"offchain/internal/payer/", []plan.Focus{plan.OnS3, plan.OnAltDA}},
	{"offchain/client/", []plan.Focus{plan.OnOwners}},
	{"offchain/provider/", []plan.Focus{plan.OnProviders, plan.OnAll}},
	{"x/nilstore/", []plan.Focus{plan.OnOpponent, plan.OnTenants, plan.OnProviders}},
	{"app/", []plan.Focus{plan.OnOpponent}},
}

// FociFor returns the foci for a change to some files, or none if it needs them all.
func FociFor(files []string) (foci []plan.Focus) {
	for _, file := range files {
		known := len(foci)
		for _, r := range reaches {
			if strings.HasPrefix(file, r.folder) {
				foci = append(foci, r.foci...)
			}
		}
		if len(foci) == known {
			return nil
		}
	}
	slices.Sort(foci)
	return slices.Compact(foci)
}
