package owner

import (
	"context"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// verb is a kind of command.
type verb string

const (
	verbPut     verb = "put"
	verbGet     verb = "get"
	verbNameSet verb = "name set"
	verbNameMv  verb = "name mv"
	verbNameRm  verb = "name rm"
	verbRenew   verb = "set-renewal"
	verbCancel  verb = "cancel-deal"
	verbExtend  verb = "extend-deal"
	verbFund    verb = "fund"
)

// command is something that the owner types.
type command struct {
	verb   verb
	text   string
	number int
	config client.Config
	// thing is what a put stores.
	thing *thing
	// prepare sets an attempt's work, its promise, and any change.
	prepare func(*attempt)
}

// attempt is one run of a command.
type attempt struct {
	owner *Owner
	order *order
	began time.Time
	ctx   context.Context
	kill  context.CancelFunc
	// fuse, if positive, counts the blocks with a change to the owner's deals or names, at the last of which the
	// attempt is killed.
	fuse int
	// hesitation is how long the owner takes over its first signature.
	hesitation time.Duration
	// blobTime is how long the processor takes over a commitment. The longer, the smaller a file that is delegated.
	blobTime time.Duration

	work    func(context.Context, session) error
	change  *change
	promise *promise
	// result is added to the note of its success.
	result string
}

// session is a command's connection.
type session struct {
	*client.Client
	signer *chain.Signer
}

// timed is a client with the model's patches.
type timed interface{ SetBlobTime(time.Duration) }

func newAttempt(ctx context.Context, o *Owner, next *order) *attempt {
	a := &attempt{owner: o, order: next, began: time.Now()}
	a.ctx, a.kill = context.WithCancel(ctx)
	r := plan.Random(next.seed + uint64(next.tries)<<32)
	a.blobTime = time.Duration(plan.Pick(r, 0, 2, 10, 50, 250)) * time.Millisecond
	if slices.Contains(o.library.films, next.command.thing) {
		a.blobTime = time.Duration(plan.Pick(r, 50, 150, 250)) * time.Millisecond
	}
	next.command.prepare(a)
	a.promise.review(a)
	switch {
	case r.Float64() >= o.habits.kills || o.numbered == 1:
	case r.IntN(3) == 0:
		time.AfterFunc(time.Duration(r.Int64N(int64(o.stage.Blocks(8)))>>r.IntN(3)), a.kill)
	case next.command.verb == verbPut:
		a.fuse = 1 + r.IntN(4)
	default:
		a.fuse = 1
	}
	if r.Float64() < o.habits.hesitates {
		a.hesitation = o.stage.Blocks(1 + r.Uint64N(longestHesitation))
	}
	return a
}

func (a *attempt) run() error {
	o, config := a.owner, a.order.command.config
	settings := o.stage.ChainConfig(o.machine)
	node, err := settings.Dial(a.ctx)
	if err != nil {
		return err
	}
	defer node.Close()
	signing, err := settings.SignerConfig(o.key)
	if err != nil {
		return err
	}
	signing.Keyring = &slowKeyring{Keyring: signing.Keyring, ctx: a.ctx, wait: a.hesitation}
	signer, err := node.NewSigner(signing)
	if err != nil {
		return err
	}
	config.AllowPrivate, config.Wallet = true, o.wallet(node)
	c := client.New(node, config)
	defer c.Close()
	if a.order.command.verb == verbPut {
		any(c).(timed).SetBlobTime(a.blobTime)
	}
	return a.work(a.ctx, session{c, signer})
}

func (a *attempt) followBlock(changed bool) {
	if changed {
		if a.fuse--; a.fuse == 0 {
			a.kill()
		}
	}
	if a.ctx.Err() == nil {
		a.promise.review(a)
	}
}

// judge takes the result of an attempt that was not killed.
func (a *attempt) judge(err error) {
	s, p := a.owner.stage, a.promise
	if p.review(a); p.excuse != "" {
		s.Debug("%s is excused: %s", a, p.excuse)
		return
	}
	s.Count("owner/promised "+string(p.check), 1)
	if err != nil && !p.allows(err) {
		s.Fail(p.check, "%s has failed with no excuse: %s", a, a.owner.library.abridge(err.Error()))
	}
}

func (a *attempt) String() string { return a.owner.machine.Name + "'s " + a.order.command.text }

// resolve looks up a label of the owner's or a CID, either of which may have a path.
func (s session) resolve(ctx context.Context, owner, text string) (client.Ref, error) {
	ref, err := client.ParseRef(text)
	if err != nil {
		return ref, err
	}
	if ref.Label != "" {
		ref.Owner = owner
	}
	return s.Resolve(ctx, ref)
}
