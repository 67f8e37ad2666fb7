package types

import (
	"slices"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Readable reports whether the deal is in its term. If it is stalled, a read needs suspect providers.
func (s DealStatus) Readable() bool { return s == DealActive || s == DealDegraded }

// Live reports whether the deal has not ended.
func (s DealStatus) Live() bool { return s == DealPending || s.Readable() }

// Word is the status as people say it, such as "active".
func (s DealStatus) Word() string {
	return strings.ToLower(strings.TrimPrefix(s.String(), "DEAL_STATUS_"))
}

// Attested counts the deal's attested slots, suspect ones included.
func (d *Deal) Attested() int { return d.count(func(s *Slot) bool { return s.Attested }) }

// Suspect counts the slots whose providers have missed too many proofs, or a demand.
func (d *Deal) Suspect() int { return d.count(func(s *Slot) bool { return s.Suspect }) }

// Good counts the slots in good standing: attested and not suspect.
func (d *Deal) Good() int { return d.count((*Slot).Good) }

// Proved counts the slots in good standing that wait for no trial.
func (d *Deal) Proved() int { return d.count(func(s *Slot) bool { return s.Good() && !s.Unproved }) }

// Wanted counts the slots that wait in the repair queue.
func (d *Deal) Wanted() int { return d.count(func(s *Slot) bool { return s.Wanted }) }

func (d *Deal) count(is func(*Slot) bool) (n int) {
	for i := range d.Slots {
		if is(&d.Slots[i]) {
			n++
		}
	}
	return n
}

// Stalled reports whether too few of the deal's slots are in good standing to rebuild the others.
func (d *Deal) Stalled() bool { return d.StalledEpoch != 0 }

// Word is the deal's status as people say it, or "stalled".
func (d *Deal) Word() string {
	if d.Stalled() {
		return "stalled"
	}
	return d.Status.Word()
}

// Challenged reports whether the deal's attested slots are being proved. A file's are not until it is
// active.
func (d *Deal) Challenged() bool { return d.History || d.Status != DealPending }

// Doubtful reports whether filling the slot may well be impossible.
func (d *Deal) Doubtful(slot uint32) bool {
	return d.Stalled() || d.Slots[slot].LateFillers >= DoubtfulAfter
}

// FillWork is what filling one slot adds to a provider's backlog, in shards. A shard takes 8 others
// to rebuild, and a history piece half of its segment.
func (d *Deal) FillWork() uint64 { return max(d.Mdus*uint64(d.SlotsToRebuild())/mdu.DataSlots, 1) }

// Keepers lists the providers that may have a slot's data, the likeliest to serve it first.
func (d *Deal) Keepers(index int) []string {
	slot := &d.Slots[index]
	var keepers []string
	if slot.Attested {
		keepers = append(keepers, slot.Provider)
	}
	if slot.Standby != "" {
		keepers = append(keepers, slot.Standby)
		if slot.Suspect && !slot.StandbyMissed {
			slices.Reverse(keepers)
		}
	}
	// Those that have given the slot up keep it while they can be challenged.
	for _, claim := range slices.Backward(d.Claims) {
		if int(claim.Slot) == index {
			keepers = append(keepers, claim.Provider)
		}
	}
	return keepers
}

// SlotsToRebuild is the number of slots from which all the others can be rebuilt.
func (d *Deal) SlotsToRebuild() int {
	if d.History {
		return len(d.Slots) / 2
	}
	return mdu.DataSlots
}

// SlotsToActivate is the number of attested slots at which the deal becomes active: 10 of
// 12, and the same part, rounded up, of any other number.
func (d *Deal) SlotsToActivate() int {
	return (len(d.Slots)*SlotsToActivate + mdu.Slots - 1) / mdu.Slots
}

// AttestGas is what attesting one of the deal's slots costs.
func (d *Deal) AttestGas() uint64 {
	if d.History {
		return GasAttestSlot
	}
	return GasAttestSlot * uint64(len(d.Slots)) / mdu.Slots
}

// EmptySlots returns n slots that have no provider.
func EmptySlots(n int) []Slot {
	slots := make([]Slot, n)
	for i := range slots {
		slots[i].Bounty = math.ZeroInt()
	}
	return slots
}

// Parse gives the layout the type that proofs are checked with.
func (l AggregateLayout) Parse() aggregate.Layout {
	return aggregate.Layout{IndexEntries: l.IndexEntries, Unaligned: l.Unaligned}
}

// Cost is the price of that many epochs of the deal.
func (d *Deal) Cost(epochs uint64) math.Int { return termCost(d.SlotRate, len(d.Slots), epochs) }

// WideningCost is what raising the deal's slots to that many costs in an epoch, for the rest of its term.
func (d *Deal) WideningCost(slots int, now Epoch) math.Int {
	left := d.TermEpochs
	if d.Status.Readable() {
		left = uint64(max(d.EndEpoch, now+1) - now - 1)
	}
	return termCost(d.SlotRate, max(slots-len(d.Slots), 0), left)
}

// Locked is all that the module holds for the deal: escrow, deposit, bounties, and top-ups that are
// to be paid back.
func (d *Deal) Locked() math.Int {
	sum := d.Escrow.Add(d.Deposit).Add(math.NewIntFromUint64(d.TopUpRefunds))
	for _, slot := range d.Slots {
		sum = sum.Add(slot.Bounty)
	}
	return sum
}

// Good reports whether the slot is in good standing: attested and not suspect.
func (s *Slot) Good() bool { return s.Attested && !s.Suspect }

// Names reports whether the provider has the slot, or is taking it over.
func (s *Slot) Names(provider string) bool {
	return s.Provider == provider || s.Successor == provider || s.Standby == provider
}

// Filler is the provider that has yet to fill the slot, or "" if there is none.
func (s Slot) Filler() string {
	if s.Attested {
		return s.Successor
	}
	return s.Provider
}

// NewMDURoots puts roots in the form that messages and state carry.
func NewMDURoots(roots mdu.Roots) MDURoots {
	return MDURoots{CommitmentsRoot: roots.Commitments[:], PieceRoot: roots.Piece[:]}
}

// Parse checks the roots' lengths and gives them their types.
func (r MDURoots) Parse() (mdu.Roots, error) {
	if len(r.CommitmentsRoot) != len(merkle.Hash{}) || len(r.PieceRoot) != len(piece.Node{}) {
		return mdu.Roots{}, ErrInvalid.Wrapf("an MDU's roots must have 32 bytes each, not %d and %d",
			len(r.CommitmentsRoot), len(r.PieceRoot))
	}
	return mdu.Roots{Commitments: merkle.Hash(r.CommitmentsRoot), Piece: piece.Node(r.PieceRoot)}, nil
}

// Roots checks the MDU's roots and gives them their types.
func (m MDU) Roots() (mdu.Roots, error) {
	return MDURoots{CommitmentsRoot: m.CommitmentsRoot, PieceRoot: m.PieceRoot}.Parse()
}

// Assembly is the part of the deal's piece tree that its committed MDUs make up.
func (d *Deal) Assembly() (mdu.Assembly, error) {
	assembly := mdu.Assembly{Count: d.CommittedMdus}
	for _, node := range d.Frontier {
		if len(node) != len(piece.Node{}) {
			return assembly, ErrInvalid.Wrapf("a frontier node has %d bytes, not 32", len(node))
		}
		assembly.Frontier = append(assembly.Frontier, piece.Node(node))
	}
	return assembly, nil
}

// Satisfies reports whether the deal makes an order by the same owner needless: it is live, and
// has the order's file and any layout that the order names.
func (d *Deal) Satisfies(order *MsgCreateDeal) bool {
	cid, err := piece.ParseCID(order.Cid)
	return err == nil && d.Status.Live() && d.Cid == cid.String() && (order.Layout == nil || *order.Layout == d.Layout)
}
