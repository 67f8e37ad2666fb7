package keeper

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/names"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// pinPrunePrice is what taking a pin off a deal costs of the budget for pruning.
	pinPrunePrice = 8
	// streaksPerForget bounds the records of one provider that a block deletes.
	streaksPerForget = 128
)

// cleanup deletes, within one block, what is left of ended deals and of providers that are gone. No record stays for
// good unless coins are locked with it.
type cleanup struct {
	tables
	ledger  *ledger.Ledger
	pool    *pool.Pool
	content *content
	terms   *terms
	names   *names.Registry
	budget  records.Budget
}

// prune pays out what an ended deal still holds. It removes the deal's top-ups, inclusions, pins and MDU
// roots, as many as the budget allows, and then its record. A lost or void deal's record stays to the
// end of its term, for its owner to see.
func (c *cleanup) prune(s *step.Step, key queue.OwnedDeal) error {
	id, budget := key.K2(), &c.budget
	d, err := c.deals.Load(s, id)
	if err != nil {
		return err
	}
	if err := c.terms.settleFee(s, &d, true); err != nil {
		return err
	}
	if err := c.terms.pruneTopUps(s, &d, budget); err != nil {
		return err
	}
	d.Escrow, d.Deposit = d.Escrow.Add(d.Deposit), math.ZeroInt()
	if err := c.ledger.Refund(s, &d, d.Escrow); err != nil {
		return err
	}
	if err := c.content.pruneInclusions(s, id, budget); err != nil {
		return err
	}
	for ; d.CommittedMdus > 0 && *budget > 0; *budget-- {
		d.CommittedMdus--
		if err := c.content.removeMDU(s, id, d.CommittedMdus); err != nil {
			return err
		}
	}
	switch {
	case *budget == 0:
	case (d.Status == types.DealLost || d.Status == types.DealVoid) && d.EndEpoch > s.Now.Number:
		d.PruneEpoch = d.EndEpoch
	default:
		taken, err := c.names.TakePinsOff(s, id, budget.Affords(pinPrunePrice))
		budget.Spend(taken, pinPrunePrice)
		if err != nil {
			return err
		}
		if *budget > 0 {
			return c.removeDeal(s, &d)
		}
	}
	return c.deals.Save(s, &d)
}

// removeDeal deletes a deal's record, and what was kept only for it.
func (c *cleanup) removeDeal(s *step.Step, d *types.Deal) error {
	if err := c.names.ForgetDeal(s, d); err != nil {
		return err
	}
	if err := c.deals.Remove(s, d.Id); err != nil {
		return err
	}
	return c.terms.forgetDealCount(s, d.Owner)
}

// forgetProvider deletes such a provider's runs of proofs, and then its record. Its number is not
// given out again.
func (c *cleanup) forgetProvider(s *step.Step, address string) error {
	done, err := c.ledger.Forget(s, address, streaksPerForget)
	if err != nil || !done {
		return err
	}
	p, err := c.providers.Load(s, address)
	if err != nil {
		return err
	}
	if err := c.pool.Forget(s, &p); err != nil {
		return err
	}
	return c.providers.Remove(s, address)
}
