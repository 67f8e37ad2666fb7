package transfer

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Source is where a slot's shards are. With no Endpoint, they are nowhere.
type Source struct {
	// Provider is the address by which errors name it.
	Provider string
	Endpoint string
	// Suspect says that it is not in good standing for the slot, and so is asked last.
	Suspect bool
	// Spare may have the same shards, and is asked if the first fails.
	Spare struct{ Provider, Endpoint string }
}

func (s Source) hasSpare() bool { return s.Spare.Endpoint != "" }

func (s Source) spare() Source { return Source{Provider: s.Spare.Provider, Endpoint: s.Spare.Endpoint} }

// Readers returns, for each slot of a deal, who may have its data. That includes suspect providers,
// and a filler that has not attested yet. The endpoints are still to be resolved.
func Readers(deal *types.Deal) []Source {
	return sourcesOf(deal, func(slot int) []string { return append(deal.Keepers(slot), deal.Slots[slot].Filler()) })
}

// Peers is Readers for a provider that rebuilds. It leaves out that provider, and others that are
// still filling.
func Peers(deal *types.Deal, self string) []Source {
	return sourcesOf(deal, func(slot int) []string {
		return slices.DeleteFunc(deal.Keepers(slot), func(address string) bool { return address == self })
	})
}

func sourcesOf(deal *types.Deal, keepersOf func(slot int) []string) []Source {
	sources := make([]Source, len(deal.Slots))
	for i := range sources {
		slot, source, keepers := &deal.Slots[i], &sources[i], append(keepersOf(i), "", "")
		source.Provider, source.Spare.Provider = keepers[0], keepers[1]
		trusted := source.Provider == slot.Provider && !slot.Suspect ||
			source.Provider == slot.Standby && !slot.StandbyMissed
		source.Suspect = source.Provider != "" && !trusted
	}
	return sources
}

// Registry is the one query that Resolve needs of the chain.
type Registry interface {
	Provider(context.Context, *types.QueryProviderRequest, ...grpc.CallOption) (*types.QueryProviderResponse, error)
}

// Resolve returns the sources with their endpoints, for one query for each provider that is not known.
func Resolve(
	ctx context.Context, queries Registry, sources []Source, known ...types.ProviderEndpoint,
) ([]Source, error) {
	endpoints := map[string]*string{"": new(string)}
	for _, provider := range known {
		endpoints[provider.Address] = &provider.Endpoint
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(mdu.Slots)
	for _, source := range sources {
		for _, address := range []string{source.Provider, source.Spare.Provider} {
			if endpoints[address] != nil {
				continue
			}
			endpoint := new(string)
			endpoints[address] = endpoint
			group.Go(func() error {
				record, err := queries.Provider(ctx, &types.QueryProviderRequest{Address: address})
				if err == nil {
					*endpoint = record.Provider.Endpoint
				}
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	resolved := slices.Clone(sources)
	for i := range resolved {
		source := &resolved[i]
		source.Endpoint, source.Spare.Endpoint = *endpoints[source.Provider], *endpoints[source.Spare.Provider]
	}
	return resolved, nil
}

// Answering counts the sources in good standing, and the suspect ones that say they have shards of
// their slots. It lets a rebuild that cannot succeed fail before it downloads anything.
func (c *Client) Answering(ctx context.Context, deal *types.Deal, sources []Source) (count int) {
	ctx, cancel := context.WithTimeout(ctx, thriftyPatience)
	defer cancel()
	answers := make(chan bool, len(sources))
	for slot, source := range sources {
		has := func(endpoint string) bool {
			if endpoint == "" {
				return false
			}
			held, err := c.Held(ctx, endpoint, uint64(deal.Id), mdu.Slot(slot), deal.Mdus)
			return err == nil && len(held) > 0
		}
		go func() {
			answers <- source.Endpoint != "" && !source.Suspect || has(source.Endpoint) || has(source.Spare.Endpoint)
		}()
	}
	for range sources {
		if <-answers {
			count++
		}
	}
	return count
}
