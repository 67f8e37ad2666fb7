package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A provider's paid holdings are sorted into size classes, one for each power of two of shards. The holdings of
// one class form an array without gaps, which the stored state and the protobuf messages call a shelf.
// Adding, removing and drawing a blob evenly each take a constant number of reads and writes.

type shelfKey = collections.Triple[string, uint32, uint64] // provider, class, position

// inventories keeps each provider's paid holdings, and samples them.
type inventories struct {
	holdings *holdingTable

	totals  records.Snapshots[string, types.Inventory]
	shelves records.Snapshots[shelfKey, types.ShelfItem]
}

func newInventories(sc records.Schema, holdings *holdingTable) *inventories {
	key := collections.TripleKeyCodec(collections.StringKey, collections.Uint32Key, collections.Uint64Key)
	return &inventories{
		holdings: holdings,
		totals:   records.NewSnapshots[types.Inventory](sc, 0x60, "inventories", collections.StringKey),
		shelves:  records.NewSnapshots[types.ShelfItem](sc, 0x62, "shelves", key),
	}
}

// maxDraws ends the rejection sampling. A draw succeeds more often than not.
const maxDraws = 64

func (j *inventories) of(s *step.Step, provider string) (types.Inventory, error) {
	return records.OrZero(j.totals.Current.Get(s, provider))
}

func totalShards(inventory types.Inventory) (total uint64) {
	for _, shelf := range inventory.Shelves {
		total += shelf.Shards
	}
	return total
}

// shelfFor returns the shelf for a holding of that size, adding it if need be.
func shelfFor(inventory *types.Inventory, shards uint64) *types.Shelf {
	class := types.ShelfClass(shards)
	compare := func(s types.Shelf, class uint32) int { return cmp.Compare(s.Class, class) }
	i, found := slices.BinarySearchFunc(inventory.Shelves, class, compare)
	if !found {
		inventory.Shelves = slices.Insert(inventory.Shelves, i, types.Shelf{Class: class})
	}
	return &inventory.Shelves[i]
}

func shelfItem(h *types.Holding) types.ShelfItem {
	return types.ShelfItem{DealId: h.DealId, Slot: h.Slot, Shards: h.Shards}
}

func (j *inventories) change(s *step.Step, h *types.Holding, change func(*types.Shelf) error) error {
	inventory, err := j.of(s, h.Provider)
	if err != nil {
		return err
	}
	if err := j.totals.Preserve(s, s.Now.Number, h.Provider, inventory); err != nil {
		return err
	}
	if err := change(shelfFor(&inventory, h.Shards)); err != nil {
		return err
	}
	inventory.Shelves = slices.DeleteFunc(inventory.Shelves, func(s types.Shelf) bool { return s.Holdings == 0 })
	if len(inventory.Shelves) == 0 {
		return j.totals.Current.Remove(s, h.Provider)
	}
	return j.totals.Current.Set(s, h.Provider, inventory)
}

// shelve puts the holding into the samples of the next epoch and later. The caller saves it.
func (j *inventories) shelve(s *step.Step, h *types.Holding) error {
	return j.change(s, h, func(shelf *types.Shelf) error {
		h.Position = shelf.Holdings
		shelf.Holdings++
		shelf.Shards += h.Shards
		return j.shelves.Current.Set(s, collections.Join3(h.Provider, shelf.Class, h.Position), shelfItem(h))
	})
}

// unshelve takes the holding out of those samples, and moves the shelf's last item into its place.
func (j *inventories) unshelve(s *step.Step, h *types.Holding) error {
	return j.change(s, h, func(shelf *types.Shelf) error {
		shelf.Holdings--
		shelf.Shards -= h.Shards
		gap := collections.Join3(h.Provider, shelf.Class, h.Position)
		end := collections.Join3(h.Provider, shelf.Class, shelf.Holdings)
		last, err := j.shelves.Current.Get(s, end)
		if err != nil {
			return err
		}
		if err := j.shelves.Preserve(s, s.Now.Number, end, last); err != nil {
			return err
		}
		if err := j.shelves.Current.Remove(s, end); err != nil || h.Position == shelf.Holdings {
			return err
		}
		moved, err := j.holdings.Load(s, h.Provider, last.DealId, last.Slot)
		if err != nil {
			return err
		}
		moved.Position = h.Position
		if err := j.shelves.Preserve(s, s.Now.Number, gap, shelfItem(h)); err != nil {
			return err
		}
		if err := j.shelves.Current.Set(s, gap, last); err != nil {
			return err
		}
		return j.holdings.save(s, &moved)
	})
}

// census is what a provider held when an epoch began.
type census struct {
	*inventories
	provider string
	epoch    types.Epoch
	types.Inventory
	// shards is the size of it all.
	shards uint64
	// changed, if it is not nil, has every item that has changed since, as it was.
	changed map[shelfPlace]types.ShelfItem
}

type shelfPlace struct {
	class    uint32
	position uint64
}

// censusDepth is how many epochs back a census can be taken: for the sweep that the running epoch's proofs open.
const censusDepth = 1 + types.OpeningDelay

func (j *inventories) census(s *step.Step, provider string, epoch types.Epoch) (*census, error) {
	inventory, err := records.OrZero(j.totals.At(s, epoch, s.Now.Number, provider))
	return &census{j, provider, epoch, inventory, totalShards(inventory), nil}, err
}

// prepareForMany reads the items' earlier copies at once, unless there are too many. Looking for one at each draw
// takes longer than the draw itself.
func (c *census) prepareForMany(s *step.Step) error {
	changed := map[shelfPlace]types.ShelfItem{}
	for epoch := s.Now.Number; epoch >= c.epoch && epoch > 0; epoch-- {
		provider := collections.TriplePrefix[string, uint32, uint64](c.provider)
		own := new(collections.Range[collections.Pair[types.Epoch, shelfKey]]).Prefix(collections.Join(epoch, provider))
		copies, err := records.Take(s, c.shelves.Past, own, types.MaxPageSize)
		if err != nil || len(copies) == types.MaxPageSize {
			return err
		}
		for _, past := range copies {
			changed[shelfPlace{past.Key.K2().K2(), past.Key.K2().K3()}] = past.Value
		}
	}
	c.changed = changed
	return nil
}

func (c *census) item(s *step.Step, at shelfPlace) (types.ShelfItem, error) {
	key := collections.Join3(c.provider, at.class, at.position)
	if c.changed == nil {
		return c.shelves.At(s, c.epoch, s.Now.Number, key)
	}
	if item, found := c.changed[at]; found {
		return item, nil
	}
	return c.shelves.Current.Get(s, key)
}

// drawSamples draws a challenge's blobs.
func (c *census) drawSamples(s *step.Step, rng *random.Stream) (samples []types.Sample, err error) {
	samples = make([]types.Sample, types.SamplesPerProof)
	for i := range samples {
		shard, err := c.drawShard(s, rng)
		if err != nil {
			return nil, err
		}
		samples[i] = blobOf(shard, rng)
	}
	return samples, nil
}

// blobOf draws one of a shard's blobs.
func blobOf(shard types.SweptShard, rng *random.Stream) types.Sample {
	return types.Sample{DealId: shard.DealId, Slot: shard.Slot, Mdu: shard.Mdu, Row: uint32(rng.Below(mdu.Rows))}
}

// drawShard draws evenly. It picks a shelf by its shards, treats each item there as having the shelf's largest size,
// and draws again when it lands past an item's end.
func (c *census) drawShard(s *step.Step, rng *random.Stream) (types.SweptShard, error) {
	if c.shards == 0 {
		return types.SweptShard{}, fmt.Errorf("provider %s is paid for an epoch in which it held nothing", c.provider)
	}
	shelves, offset := c.Shelves, rng.Below(c.shards)
	for ; offset >= shelves[0].Shards; shelves = shelves[1:] {
		offset -= shelves[0].Shards
	}
	for draws, shelf := 1, shelves[0]; ; draws++ {
		item, err := c.item(s, shelfPlace{shelf.Class, rng.Below(shelf.Holdings)})
		if err != nil {
			return types.SweptShard{}, err
		}
		if index := rng.Below(1 << shelf.Class); index < item.Shards || draws == maxDraws {
			return types.SweptShard{DealId: item.DealId, Slot: item.Slot, Mdu: index % item.Shards}, nil
		}
	}
}

// holdsNothing reports whether the provider has no paid holding with which to clear its name.
func (j *inventories) holdsNothing(s *step.Step, p *types.Provider) (bool, error) {
	inventory, err := j.of(s, p.Address)
	return len(inventory.Shelves) == 0, err
}

// prune drops at most limit copies of each kind that no challenge can read any more.
func (j *inventories) prune(s *step.Step, limit int) error {
	if err := j.totals.Prune(s, s.Now.Number, censusDepth, limit); err != nil {
		return err
	}
	return j.shelves.Prune(s, s.Now.Number, censusDepth, limit)
}

// importAll loads the holdings, from which the present inventories follow, and the earlier inventories.
func (j *inventories) importAll(s *step.Step, g *types.GenesisState) error {
	return errors.Join(
		records.Each(g.Holdings, func(h types.Holding) error { return j.importHolding(s, &h) }),
		records.Each(g.PastInventories, func(p types.PastInventory) error {
			return j.totals.Preserve(s, p.Epoch, p.Provider, p.Inventory)
		}),
		records.Each(g.PastShelfItems, func(p types.PastShelfItem) error {
			return j.shelves.Preserve(s, p.Epoch, collections.Join3(p.Provider, p.Class, p.Position), p.Item)
		}),
	)
}

func (j *inventories) importHolding(s *step.Step, h *types.Holding) error {
	if err := j.holdings.save(s, h); err != nil || !h.Paid() {
		return err
	}
	inventory, err := j.of(s, h.Provider)
	if err != nil {
		return err
	}
	shelf := shelfFor(&inventory, h.Shards)
	shelf.Holdings++
	shelf.Shards += h.Shards
	if err := j.totals.Current.Set(s, h.Provider, inventory); err != nil {
		return err
	}
	return j.shelves.Current.Set(s, collections.Join3(h.Provider, shelf.Class, h.Position), shelfItem(h))
}

func (j *inventories) exportAll(s *step.Step, g *types.GenesisState) error {
	pastTotal := func(key collections.Pair[types.Epoch, string], inventory types.Inventory) types.PastInventory {
		return types.PastInventory{Epoch: key.K1(), Provider: key.K2(), Inventory: inventory}
	}
	pastItem := func(key collections.Pair[types.Epoch, shelfKey], item types.ShelfItem) types.PastShelfItem {
		at := key.K2()
		return types.PastShelfItem{Epoch: key.K1(), Provider: at.K1(), Class: at.K2(), Position: at.K3(), Item: item}
	}
	return errors.Join(
		records.All(s, j.holdings, &g.Holdings),
		records.Export(s, j.totals.Past, &g.PastInventories, pastTotal),
		records.Export(s, j.shelves.Past, &g.PastShelfItems, pastItem),
	)
}
