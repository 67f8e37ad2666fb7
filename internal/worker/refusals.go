package worker

import (
	"cmp"

	"github.com/nilchain/nilchain/internal/worker/refusal"
)

// RefusalConfig names the list of content that a worker will not store or serve, to embed in its Config.
type RefusalConfig struct {
	Refusals string `toml:"refusals" doc:"A file of CIDs to refuse, one on each line, which several workers can share. A change counts at once. If empty, refused.txt in the home."`
}

// RefusalsIn returns the list's path.
func (c RefusalConfig) RefusalsIn(home string) string {
	return InHome(home, cmp.Or(c.Refusals, refusal.DefaultFile))
}
