package provider

import (
	"path/filepath"

	"github.com/nilchain/nilchain/offchain/internal/catalog"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// catalogDir, in the home, has the catalog of aggregates.
const catalogDir = "catalog"

// newCatalog adds the catalog's routes to the provider's. The caller runs it.
func (p *provider) newCatalog(home string) *catalog.Catalog {
	c := catalog.New(catalog.Config{
		Dir:   filepath.Join(home, catalogDir),
		Chain: p.chain, Transfer: p.transfer, Committer: p.committer, Log: p.log,
		Held: func() ([]types.DealID, error) {
			slots, err := p.store.slots([]byte(shardPrefix))
			deals := make([]types.DealID, len(slots))
			for i, slot := range slots {
				deals[i] = slot.deal
			}
			return deals, err
		},
	})
	c.Register(p.ServeMux)
	return c
}
