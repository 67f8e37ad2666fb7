package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (s step) emit(event proto.Message) error { return s.ctx.EventManager().EmitTypedEvent(event) }

// provider loads a provider by an address in either case.
func (s step) provider(address string) (types.Provider, error) {
	address, err := types.CanonicalAddress("provider", address)
	if err != nil {
		return types.Provider{}, err
	}
	p, err := s.providers.Get(s.ctx, address)
	if errors.Is(err, collections.ErrNotFound) {
		err = types.ErrProviderNotFound.Wrap(address)
	}
	return p, err
}

// updateProvider loads, changes and saves a provider. Calls must not nest, as the outer save
// would undo the inner one.
func (s step) updateProvider(address string, change func(*types.Provider) error) error {
	p, err := s.provider(address)
	if err != nil {
		return err
	}
	if err := change(&p); err != nil {
		return err
	}
	return s.saveProvider(&p)
}

func (s step) saveProvider(p *types.Provider) error {
	s.scheduleForgetting(p)
	return s.providers.Set(s.ctx, p.Address, *p)
}

func (s step) deal(id types.DealID) (types.Deal, error) {
	d, err := s.deals.Get(s.ctx, id)
	if errors.Is(err, collections.ErrNotFound) {
		err = types.ErrDealNotFound.Wrapf("deal %d", id)
	}
	return d, err
}

// updateDeal loads, changes and saves a deal.
func (s step) updateDeal(id types.DealID, change func(*types.Deal) error) error {
	d, err := s.deal(id)
	if err != nil {
		return err
	}
	if err := change(&d); err != nil {
		return err
	}
	return s.deals.Set(s.ctx, id, d)
}

func keyOf(h *types.Holding) holdingKey { return collections.Join3(h.Provider, h.DealId, h.Slot) }

func (s step) saveHolding(h *types.Holding) error { return s.holdings.Set(s.ctx, keyOf(h), *h) }

func (s step) mduRoots(id types.DealID, index uint64) (mdu.Roots, error) {
	roots, err := s.mdus.Get(s.ctx, collections.Join(id, index))
	if errors.Is(err, collections.ErrNotFound) {
		err = types.ErrNotFound.Wrapf("MDU %d of deal %d", index, id)
	}
	if err != nil {
		return mdu.Roots{}, err
	}
	return roots.Parse()
}
