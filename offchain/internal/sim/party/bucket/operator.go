package bucket

import (
	"fmt"
	"math/rand/v2"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/s3"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// mostArchives bounds the recoveries that Verify makes.
const mostArchives = 2

// archive is a head that the operator keeps under another label, with what a recovery from it must give.
type archive struct {
	label   string
	history history
}

// detour is a time for which the worker's name is not where it left it.
type detour struct {
	until time.Time
	end   func()
}

// name returns one of the key's names as the chain has it. One that does not exist has no CID.
func (b *Bucket) name(label string) types.Name {
	// The only error is that there is no such name.
	found, _ := b.Chain.Nilstore.Name(b.Chain.Context(), &types.QueryNameRequest{Owner: b.Owner, Label: label})
	return found.GetName()
}

// setName moves a name, unless the worker moves it first. No CID stands for no name.
func (b *Bucket) setName(label, from, to string) {
	b.Command("set the name "+label, func() sdk.Msg {
		now := b.name(label)
		if now.Cid != from || from == to {
			return nil
		}
		return &types.MsgSetName{
			Owner: b.Owner, Label: label, Cid: to, PreviousCid: from, PreviousSequence: now.Sequence,
		}
	})
}

// rename does nothing if there is no such name, or if the new label is taken.
func (b *Bucket) rename(from, to string) {
	b.Command("rename "+from, func() sdk.Msg {
		if b.name(from).Cid == "" || b.name(to).Cid != "" {
			return nil
		}
		return &types.MsgRenameName{Owner: b.Owner, Label: from, NewLabel: to}
	})
}

func (b *Bucket) newLabel(kind string) string { return fmt.Sprint(kind, "-", b.Chain.Height()) }

// divert takes the name from the worker for a while. A worker that has yet to recover its index is left alone,
// since the name is all that it can go by.
func (b *Bucket) divert(r *rand.Rand) {
	head := b.name(s3.Name).Cid
	if b.detour != nil || b.audited == 0 || head == "" {
		return
	}
	d := &detour{until: time.Now().Add(b.Blocks(plan.Pick[uint64](r, 1, 10, 30)))}
	b.detour = d
	switch way := r.IntN(2 + 2*len(b.archives)); way {
	case 0:
		aside := b.newLabel("aside")
		b.Note("s3's operator renames s3 to %s", aside)
		b.rename(s3.Name, aside)
		d.end = func() { b.rename(aside, s3.Name) }
	case 1:
		b.Note("s3's operator removes the name")
		b.setName(s3.Name, head, "")
		d.end = func() { b.setName(s3.Name, "", head) }
	default:
		label := b.archives[way/2-1].label
		older := b.name(label).Cid
		b.Note("s3's operator points the name at the head of %s", label)
		b.setName(s3.Name, head, older)
		d.end = func() { b.setName(s3.Name, older, head) }
	}
	if r.IntN(2) == 0 {
		b.Restart()
	}
}

func (b *Bucket) endDetour() {
	if b.detour != nil {
		b.detour.end()
		b.detour = nil
		b.Note("s3's operator has set the name back")
	}
}

// snapshot gives the head a second name. That protects it only if it is still the head by then.
func (b *Bucket) snapshot(*rand.Rand) {
	head, label := b.name(s3.Name).Cid, b.newLabel("snapshot")
	if b.detour != nil || head == "" || len(b.archives) == mostArchives {
		return
	}
	b.setName(label, "", head)
	if b.name(s3.Name).Cid != head {
		b.setName(label, head, "")
		return
	}
	b.Note("s3's operator names the head %s too", label)
	b.archives = append(b.archives, archive{label, b.history.recovered()})
}

func (b *Bucket) loseDisk(*rand.Rand) {
	b.endDetour()
	b.Note("s3 loses its disk")
	b.ReplaceDisk(func() { b.begin(b.history.recovered()) })
}

// startAfresh keeps the store under another label, and has the same key begin an empty one.
func (b *Bucket) startAfresh(*rand.Rand) {
	b.endDetour()
	if b.name(s3.Name).Cid == "" || len(b.archives) == mostArchives {
		return
	}
	label := b.newLabel("archive")
	b.Note("s3's operator renames s3 to %s, and starts a fresh store", label)
	b.ReplaceDisk(func() {
		b.rename(s3.Name, label)
		b.archives = append(b.archives, archive{label, b.history.recovered()})
		b.foreign = b.LastDeal()
		b.begin(history{})
	})
}

// revive has the worker recover an archive. That may release deals of its own, so none is foreign any more.
func (b *Bucket) revive(a archive) {
	b.Note("s3's operator goes back to %s", a.label)
	b.ReplaceDisk(func() {
		b.rename(s3.Name, b.newLabel("former"))
		b.rename(a.label, s3.Name)
		b.foreign = 0
		b.begin(a.history)
	})
}

// begin is for a worker on an empty disk.
func (b *Bucket) begin(h history) { b.history, b.backlog, b.audited = h, backlog{}, 0 }
