package keeper

import (
	"errors"
	"math/bits"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The pool is a tree of sums, in which a provider is found by a point in the total weight with five
// reads. The root has a child for each class of room, so that a draw passes over all that are too
// small at once, and one for the providers that can sit on the committee. Below that, a provider's
// number is its path, so nobody can move another.

const (
	fanBits   = 6
	poolDepth = 5
	// numberBits is what the levels below the root can tell apart.
	numberBits     = fanBits * (poolDepth - 1)
	committeeClass = 1<<fanBits - 1
)

// poolNodeID is a node's path from the root, after a leading 1.
type poolNodeID uint64

// leaf is a class and a provider's number.
type leaf uint64

func leafOf(class uint32, number uint64) leaf { return leaf(uint64(class)<<numberBits | number) }

func (l leaf) number() uint64 { return uint64(l) % types.MaxProviders }

// at returns the node of that level on the way to the leaf, and which of its children comes next.
func (l leaf) at(level int) (id poolNodeID, child int) {
	below := fanBits * (poolDepth - level)
	return poolNodeID(1<<(fanBits*level) | l>>below), int(l >> (below - fanBits) % (1 << fanBits))
}

// classes is a range of the root's children, the first and the last included.
type classes struct{ low, high uint32 }

type poolNode [1 << fanBits]uint64

func unpack(stored types.PoolNode) *poolNode {
	node, children := new(poolNode), stored.Children
	for _, weight := range stored.Weights {
		node[bits.TrailingZeros64(children)] = weight
		children &= children - 1
	}
	return node
}

func (n *poolNode) pack() (stored types.PoolNode) {
	for child, weight := range n {
		if weight != 0 {
			stored.Children, stored.Weights = stored.Children|1<<child, append(stored.Weights, weight)
		}
	}
	return stored
}

// poolView is a private copy of the pool, read as it is needed. A frozen one is the pool as it stood
// when the last epoch began, before anyone could know this epoch's seed.
type poolView struct {
	step
	frozen bool
	nodes  map[poolNodeID]*poolNode
}

func (s step) viewPool(frozen bool) poolView { return poolView{s, frozen, map[poolNodeID]*poolNode{}} }

func (v poolView) node(id poolNodeID) (_ *poolNode, err error) {
	if node := v.nodes[id]; node != nil {
		return node, nil
	}
	*v.effort++
	var stored types.PoolNode
	if v.frozen {
		stored, err = v.pool.atLastEpoch(v.ctx, v.now.Number, id)
	} else {
		stored, err = v.pool.current.Get(v.ctx, id)
	}
	if err != nil && !errors.Is(err, collections.ErrNotFound) {
		return nil, err
	}
	v.nodes[id] = unpack(stored)
	return v.nodes[id], nil
}

func (v poolView) total(within classes) (sum uint64, _ error) {
	root, err := v.node(1)
	for class := within.low; err == nil && class <= within.high; class++ {
		sum += root[class]
	}
	return sum, err
}

// find returns the leaf that covers a point below the total of those classes, and its weight.
func (v poolView) find(within classes, point uint64) (found leaf, weight uint64, _ error) {
	child := uint64(within.low)
	for level := range poolDepth {
		node, err := v.node(poolNodeID(1<<(fanBits*level) | found))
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
func (v poolView) set(l leaf, weight uint64) error {
	var sums [poolDepth]*uint64
	for level := range sums {
		id, child := l.at(level)
		node, err := v.node(id)
		if err != nil {
			return err
		}
		sums[level] = &node[child]
	}
	old := *sums[poolDepth-1]
	weight = min(weight, types.MaxPoolWeight-(*sums[0]-old))
	for _, sum := range sums {
		*sum += weight - old
	}
	return nil
}

// setWeight changes a leaf's weight in state. Unless backdated, frozen views keep the old one.
func (s step) setWeight(l leaf, weight uint64, backdated bool) error {
	view := s.viewPool(false)
	for level := 0; level < poolDepth && !backdated; level++ {
		id, _ := l.at(level)
		node, err := view.node(id)
		if err == nil {
			err = s.pool.preserve(s.ctx, s.now.Number, id, node.pack())
		}
		if err != nil {
			return err
		}
	}
	err := view.set(l, weight)
	for level := 0; level < poolDepth && err == nil; level++ {
		id, _ := l.at(level)
		if stored := view.nodes[id].pack(); stored.Children == 0 {
			err = s.pool.current.Remove(s.ctx, id)
		} else {
			err = s.pool.current.Set(s.ctx, id, stored)
		}
	}
	return err
}

// list replaces the provider's entries in the pool. The caller saves the record.
func (s step) list(p *types.Provider, next types.Listing, backdated bool) (err error) {
	old := p.Listing
	if p.Listing, p.PoolPosition = next, 0; next.Weight != 0 {
		p.PoolPosition = p.Number + 1
	}
	if old.Weight != 0 && old.RoomClass != next.RoomClass {
		err, old.Weight = s.setWeight(leafOf(old.RoomClass, p.Number), 0, backdated), 0
	}
	if err == nil && old.Weight != next.Weight {
		err = s.setWeight(leafOf(next.RoomClass, p.Number), next.Weight, backdated)
	}
	if err == nil && old.CommitteeWeight != next.CommitteeWeight {
		err = s.setWeight(leafOf(committeeClass, p.Number), next.CommitteeWeight, backdated)
	}
	return err
}

// relist brings the provider's entries up to date. The block hook does so for changes that come of
// anything but the provider's own messages.
func (s step) relist(p *types.Provider) error {
	s.chargeFlat(types.GasRelist, "listing")
	return s.list(p, p.DueListing(), false)
}

// enter adds a provider to a pool that is being built, with that listing as if it had always had it.
func (s step) enter(p *types.Provider, listing types.Listing) error {
	p.Listing = types.Listing{}
	return errors.Join(s.list(p, listing, true), s.numbered.Set(s.ctx, p.Number, p.Address), s.saveProvider(p))
}
