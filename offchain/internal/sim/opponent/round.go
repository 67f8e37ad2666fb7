package opponent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	gogoproto "github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"
	storetypes "cosmossdk.io/store/types"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
)

const (
	// variants is the number of ways to fill a move's fields. Each is milder than the one before.
	variants = 6
	// probes is the number of subjects on which a variant may fail before the next is tried.
	probes = 3
	// maxRefusals ends a round once that many messages in a row have been refused.
	maxRefusals = 24
	// maxCopies bounds a round that has a message for each subject.
	maxCopies = 1000
)

var (
	errNoSubject = errors.New("there is nothing for it to be about")
	errBond      = errors.New("it would pass the limit on bonds")
	errTooDear   = errors.New("it costs more than the tactic has left")
)

// message is a draft that has been rehearsed.
type message struct {
	signer *account
	packed *codectypes.Any
	// gas and cost are what it used, and what it took from its signer.
	gas   uint64
	cost  math.Int
	rider bool
}

// round makes one batch of a move's messages. Each is rehearsed on the state that those before it have left.
type round struct {
	*run
	play   *play
	now    *view
	branch sdk.Context
	// coins and bytes are what the messages may yet take.
	coins    math.Int
	bytes    int
	messages []message
	subjects map[string][]subject
}

func newRound(p *play, r *run, now *view) *round {
	branch, _ := now.ctx.WithBlockHeight(now.height + 1).CacheContext()
	return &round{
		run: r, play: p, now: now, branch: branch, subjects: map[string][]subject{},
		coins: math.MaxInt(p.left.coins, math.ZeroInt()), bytes: min(p.left.bytes, maxRoundBytes),
	}
}

// search takes the messages of the first variant that is accepted, or else says why none is. A stubborn move then
// takes its first variant as it is.
func (r *round) search() error {
	var refusal error
	tries := variants
	if r.sent {
		tries = 1
	}
	for i := range tries {
		variant := (r.variant + i) % variants
		refusal = r.try(variant, false)
		if len(r.messages) > 0 {
			r.variant = variant
			return nil
		}
	}
	if r.stubborn {
		refusal = r.try(r.variant, true)
	}
	return refusal
}

// source chooses what the variant's messages are about. It passes over sources that have nothing.
func (r *round) source(variant int) source {
	resource := resourceOf(r.kind)
	switch {
	case resource == nil:
		return anew
	case r.preparing && r.copies == eachSubject:
		return resource.sources[0]
	}
	d := newDice(r.seed, fmt.Sprint("source ", variant))
	first := oneOf(d, 0, d.IntN(len(resource.sources)))
	for _, from := range slices.Concat(resource.sources[first:], resource.sources[:first]) {
		if from.list == nil || len(r.list(from)) > 0 {
			return from
		}
	}
	return resource.sources[first]
}

// try adds a variant's messages to the round, and returns the last refusal. Unless it insists, it stops early if the
// first few are all refused.
func (r *round) try(variant int, insist bool) (refusal error) {
	from := r.source(variant)
	subjects := r.list(from)
	if len(subjects) == 0 && from.list != nil && !insist {
		return errNoSubject
	}
	copies := cmp.Or(r.copies, min(len(subjects), maxCopies), r.addresses)
	if len(subjects) == 0 {
		subjects = []subject{{}}
	}
	refusals := 0
	for i := 0; i < copies && r.play.left.gas > 0 && r.bytes > 0; i++ {
		d := r.newDraft(variant, i, subjects)
		if r.envelope.rider && r.full(d.signer) {
			continue
		}
		err := r.add(d, insist || r.stubborn && len(r.messages) > 0)
		if err == nil {
			refusals, r.filled = 0, fmt.Sprintf(" (about %s%s)", from.name, strings.Join(d.extremes, ""))
			continue
		}
		refusal, refusals = err, refusals+1
		if refusals == maxRefusals || refusals == r.probes() && len(r.messages) == 0 {
			break
		}
	}
	return refusal
}

// probes is larger for a variant that is known to work, or has nothing extreme, as it is then the subjects that fail.
func (r *round) probes() int {
	if r.sent || r.preparing && r.copies == eachSubject && r.daring == 0 {
		return maxRefusals
	}
	return probes
}

func (r *round) list(from source) []subject {
	subjects, ok := r.subjects[from.name]
	if !ok && from.list != nil {
		subjects = from.list(r.now)
		r.subjects[from.name] = subjects
		r.play.left.gas -= minRehearsalGas + int64(len(subjects))*minRehearsalGas/20
	}
	return subjects
}

func (r *round) newDraft(variant, index int, subjects []subject) *draft {
	d := &draft{
		move: r.move, now: r.now, bonds: r.play.opponent.bonds, coins: r.coins,
		variant: variant, index: index, serial: r.drafted, subject: subjects[index%len(subjects)], peers: subjects,
		bond: math.ZeroInt(),
	}
	d.signer = d.chooseSigner()
	r.drafted++
	return d
}

// add writes and rehearses a draft. It keeps one that is refused only if it insists.
func (r *round) add(d *draft, insist bool) error {
	o := r.play.opponent
	m := message{signer: d.signer, packed: d.write(), cost: math.ZeroInt()}
	if d.bond.IsPositive() && !o.bonds.allows(r.now, d.signer, d.bond) {
		return errBond
	}
	err := r.rehearse(&m)
	r.play.left.gas -= int64(max(m.gas+uint64(len(m.packed.Value)), minRehearsalGas))
	o.counts.add(d.kind.url, Count{Drafted: 1, Accepted: btoi(err == nil)})
	if err != nil && (!insist || errors.Is(err, errTooDear)) {
		return err
	}
	if d.bond.IsPositive() {
		o.bonds.pledges = append(o.bonds.pledges, pledge{d.signer, d.bond, r.play.lastHeight})
	}
	r.messages, r.coins = append(r.messages, m), r.coins.Sub(m.cost)
	r.bytes -= max(len(m.packed.Value), r.envelope.size/r.envelope.batch)
	return nil
}

// rehearse runs a message, whose signer borrows all that the round may yet spend, and notes its gas and cost. If it
// is accepted, its effects stay on the branch.
func (r *round) rehearse(m *message) error {
	msg, err := decode(m.packed)
	if err != nil {
		return err
	}
	w, bank := r.now.wallet, r.now.app.BankKeeper
	ctx, keep := r.branch.CacheContext()
	// The loan is made of nothing, as a transfer each way would cost more than most messages.
	before := w.balance(ctx, m.signer).Add(r.coins)
	if err := bank.Balances.Set(ctx, collections.Join(m.signer.address, app.Denom), before); err != nil {
		return err
	}
	meter := storetypes.NewGasMeter(app.BlockGasLimit)
	err = r.handle(ctx.WithGasMeter(meter), msg)
	m.gas = meter.GasConsumedToLimit()
	if err != nil {
		return err
	}
	cost := math.MaxInt(before.Sub(w.balance(ctx, m.signer)), math.ZeroInt())
	if cost.GT(r.coins) {
		return errTooDear
	}
	m.cost = cost
	keep()
	return nil
}

func (r *round) handle(ctx sdk.Context, msg sdk.Msg) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case storetypes.ErrorOutOfGas:
			err = errors.New("it needs more gas than a block has")
		case error:
			err = r.notePanic(msg, cause)
		default:
			err = r.notePanic(msg, fmt.Errorf("%v", cause))
		}
	}()
	handler := r.now.app.MsgServiceRouter().Handler(msg)
	if handler == nil {
		return errors.New("it has no handler")
	}
	_, err = handler(ctx, msg)
	return err
}

func (r *round) notePanic(msg sdk.Msg, cause error) error {
	if !r.panicked {
		r.play.opponent.note(fmt.Sprintf("the handler of %s panics: %s", sdk.MsgTypeURL(msg), reason(cause)))
	}
	r.panicked = true
	return cause
}

func decode(packed *codectypes.Any) (sdk.Msg, error) {
	registry := app.NewEncoding().InterfaceRegistry
	msg, err := registry.Resolve(packed.TypeUrl)
	if err != nil {
		return nil, err
	}
	if err := gogoproto.Unmarshal(packed.Value, msg); err != nil {
		return nil, err
	}
	return msg, codectypes.UnpackInterfaces(msg, registry)
}

func btoi(b bool) int {
	if b {
		return 1
	}
	return 0
}
