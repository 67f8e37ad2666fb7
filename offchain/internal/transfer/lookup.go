package transfer

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// LookUp returns a source for each address, with one query for each distinct one. An empty
// address gives an empty source.
func LookUp(ctx context.Context, queries types.QueryClient, providers []string) ([]Source, error) {
	sources, known := make([]Source, len(providers)), map[string]Source{"": {}}
	for i, address := range providers {
		if _, found := known[address]; !found {
			record, err := queries.Provider(ctx, &types.QueryProviderRequest{Address: address})
			if err != nil {
				return nil, err
			}
			known[address] = Source{Provider: address, Endpoint: record.Provider.Endpoint}
		}
		sources[i] = known[address]
	}
	return sources, nil
}
