// Package pool lists the providers that are open to new slots, and draws among them by bond: for a deal's slots, and
// for the committee that makes the next seed. It only picks providers. Its caller gives them their slots.
package pool

import (
	"context"
	"errors"
	"math/bits"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Providers is what a draw needs of the providers' records.
type Providers interface {
	Get(ctx context.Context, address string) (types.Provider, error)
}

// Pool owns the tree, and the providers' registration numbers.
type Pool struct {
	providers Providers
	room      Room

	tree       records.Snapshots[nodeID, types.PoolNode]
	nextNumber collections.Sequence
	addresses  collections.Map[uint64, string]
	// Format 1 kept its pool in addresses, with this size.
	oldSize collections.Item[uint64]
}

// New adds the pool's collections to the module's store.
func New(sc records.Schema, providers Providers, room Room) *Pool {
	return &Pool{
		providers: providers, room: room,
		tree:       records.NewSnapshots[types.PoolNode](sc, 0x53, "pool", collcodec.NewUint64Key[nodeID]()),
		nextNumber: collections.NewSequence(sc.SchemaBuilder, collections.NewPrefix(0x04), "next_provider"),
		addresses:  records.NewValues(sc, 0x50, "numbered", collections.Uint64Key, collections.StringValue),
		oldSize:    records.NewValue(sc, 0x51, "pool_size", collections.Uint64Value),
	}
}

// Register gives an address the next number.
func (pl *Pool) Register(s *step.Step, address string) (uint64, error) {
	number, err := pl.nextNumber.Next(s)
	if err != nil {
		return 0, err
	}
	if number >= types.MaxProviders {
		return 0, types.ErrInvalid.Wrapf("at most %d addresses can ever register", types.MaxProviders)
	}
	return number, pl.addresses.Set(s, number, address)
}

// Forget drops a provider that is no longer listed. Its number is not given out again.
func (pl *Pool) Forget(s *step.Step, p *types.Provider) error {
	return pl.addresses.Remove(s, p.Number)
}

// Enter adds a provider to a pool that is being built, with that listing as if it had always had it. The caller saves
// the record.
func (pl *Pool) Enter(s *step.Step, p *types.Provider, listing types.Listing) error {
	next, err := pl.nextNumber.Peek(s)
	if err != nil {
		return err
	}
	if err := pl.nextNumber.Set(s, max(next, p.Number+1)); err != nil {
		return err
	}
	p.Listing = types.Listing{}
	if err := pl.list(s, p, listing, true); err != nil {
		return err
	}
	return pl.addresses.Set(s, p.Number, p.Address)
}

// Clear empties the pool, for a migration to build it again.
func (pl *Pool) Clear(s *step.Step) error {
	return errors.Join(pl.addresses.Clear(s, nil), pl.oldSize.Remove(s), pl.tree.Current.Clear(s, nil))
}

// Prune drops at most limit copies of nodes that no draw can read any more.
func (pl *Pool) Prune(s *step.Step, limit int) error { return pl.tree.Prune(s, s.Now.Number, 1, limit) }

// Import loads what a genesis has of the pool. Each of its providers must then Enter.
func (pl *Pool) Import(ctx context.Context, g *types.GenesisState) error {
	if err := pl.nextNumber.Set(ctx, g.NextProvider); err != nil {
		return err
	}
	return records.Each(g.PastPoolNodes, func(past types.PastPoolNode) error {
		return pl.tree.Preserve(ctx, past.Epoch, nodeID(past.Id), past.Node)
	})
}

// Export adds to a genesis what does not follow from its providers.
func (pl *Pool) Export(ctx context.Context, g *types.GenesisState) (err error) {
	if g.NextProvider, err = pl.nextNumber.Peek(ctx); err != nil {
		return err
	}
	return records.Export(ctx, pl.tree.Past, &g.PastPoolNodes,
		func(key collections.Pair[types.Epoch, nodeID], node types.PoolNode) types.PastPoolNode {
			return types.PastPoolNode{Epoch: key.K1(), Id: uint64(key.K2()), Node: node}
		})
}

// The pool is a tree of sums, in which a provider is found by a point in the total weight with five
// reads. The root has a child for each class of room, so that a draw passes over all that are too
// small at once, and one for the providers that can sit on the committee. Below that, a provider's
// number is its path, so nobody can move another.

const (
	fanBits = 6
	depth   = 5
	// numberBits is what the levels below the root can tell apart.
	numberBits     = fanBits * (depth - 1)
	committeeClass = 1<<fanBits - 1
)

// nodeID is a node's path from the root, after a leading 1.
type nodeID uint64

// leaf is a class and a provider's number.
type leaf uint64

func leafOf(class uint32, number uint64) leaf { return leaf(uint64(class)<<numberBits | number) }

func (l leaf) number() uint64 { return uint64(l) % types.MaxProviders }

// at returns the node of that level on the way to the leaf, and which of its children comes next.
func (l leaf) at(level int) (id nodeID, child int) {
	below := fanBits * (depth - level)
	return nodeID(1<<(fanBits*level) | l>>below), int(l >> (below - fanBits) % (1 << fanBits))
}

// classes is a range of the root's children, the first and the last included.
type classes struct{ low, high uint32 }

type node [1 << fanBits]uint64

func unpack(stored types.PoolNode) *node {
	node, children := new(node), stored.Children
	for _, weight := range stored.Weights {
		node[bits.TrailingZeros64(children)] = weight
		children &= children - 1
	}
	return node
}

func (n *node) pack() (stored types.PoolNode) {
	for child, weight := range n {
		if weight != 0 {
			stored.Children, stored.Weights = stored.Children|1<<child, append(stored.Weights, weight)
		}
	}
	return stored
}

// view is a private copy of the pool, read as it is needed. A frozen one is the pool as it stood
// when the last epoch began, before anyone could know this epoch's seed.
type view struct {
	pool   *Pool
	s      *step.Step
	frozen bool
	nodes  map[nodeID]*node
}

func (pl *Pool) view(s *step.Step, frozen bool) view {
	return view{pl, s, frozen, map[nodeID]*node{}}
}

func (v view) node(id nodeID) (_ *node, err error) {
	if node := v.nodes[id]; node != nil {
		return node, nil
	}
	*v.s.Effort++
	var stored types.PoolNode
	if v.frozen {
		stored, err = v.pool.tree.At(v.s, max(v.s.Now.Number, 1)-1, v.s.Now.Number, id)
	} else {
		stored, err = v.pool.tree.Current.Get(v.s, id)
	}
	if err != nil && !records.Missing(err) {
		return nil, err
	}
	v.nodes[id] = unpack(stored)
	return v.nodes[id], nil
}

func (v view) total(within classes) (sum uint64, _ error) {
	root, err := v.node(1)
	for class := within.low; err == nil && class <= within.high; class++ {
		sum += root[class]
	}
	return sum, err
}

// find returns the leaf that covers a point below the total of those classes, and its weight.
func (v view) find(within classes, point uint64) (found leaf, weight uint64, _ error) {
	child := uint64(within.low)
	for level := range depth {
		node, err := v.node(nodeID(1<<(fanBits*level) | found))
		if err != nil {
			return 0, 0, err
		}
		for ; child < uint64(len(node)) && point >= node[child]; child++ {
			point -= node[child]
		}
		if child == uint64(len(node)) {
			return 0, 0, errors.New("a node of the pool weighs more than its children")
		}
		found, weight, child = found<<fanBits|leaf(child), node[child], 0
	}
	return found, weight, nil
}

// set changes a leaf's weight in this view alone. It cuts one that would overflow its class.
func (v view) set(l leaf, weight uint64) error {
	var sums [depth]*uint64
	for level := range sums {
		id, child := l.at(level)
		node, err := v.node(id)
		if err != nil {
			return err
		}
		sums[level] = &node[child]
	}
	old := *sums[depth-1]
	weight = min(weight, types.MaxPoolWeight-(*sums[0]-old))
	for _, sum := range sums {
		*sum += weight - old
	}
	return nil
}

// setWeight changes a leaf's weight in state. Unless backdated, frozen views keep the old one.
func (pl *Pool) setWeight(s *step.Step, l leaf, weight uint64, backdated bool) error {
	view := pl.view(s, false)
	for level := 0; level < depth && !backdated; level++ {
		id, _ := l.at(level)
		node, err := view.node(id)
		if err == nil {
			err = pl.tree.Preserve(s, s.Now.Number, id, node.pack())
		}
		if err != nil {
			return err
		}
	}
	err := view.set(l, weight)
	for level := 0; level < depth && err == nil; level++ {
		id, _ := l.at(level)
		if stored := view.nodes[id].pack(); stored.Children == 0 {
			err = pl.tree.Current.Remove(s, id)
		} else {
			err = pl.tree.Current.Set(s, id, stored)
		}
	}
	return err
}

// list replaces the provider's entries in the pool. The caller saves the record.
func (pl *Pool) list(s *step.Step, p *types.Provider, next types.Listing, backdated bool) (err error) {
	old := p.Listing
	p.Listing, p.PoolPosition = next, 0
	if next.Weight != 0 {
		p.PoolPosition = p.Number + 1
	}
	if old.Weight != 0 && old.RoomClass != next.RoomClass {
		err, old.Weight = pl.setWeight(s, leafOf(old.RoomClass, p.Number), 0, backdated), 0
	}
	if err == nil && old.Weight != next.Weight {
		err = pl.setWeight(s, leafOf(next.RoomClass, p.Number), next.Weight, backdated)
	}
	if err == nil && old.CommitteeWeight != next.CommitteeWeight {
		err = pl.setWeight(s, leafOf(committeeClass, p.Number), next.CommitteeWeight, backdated)
	}
	return err
}

// Relist brings the provider's entries up to date. The block hook does so for changes that come of
// anything but the provider's own messages.
func (pl *Pool) Relist(s *step.Step, p *types.Provider) error {
	s = s.ChargeFlat(types.GasRelist, "listing")
	return pl.list(s, p, p.DueListing(), false)
}
