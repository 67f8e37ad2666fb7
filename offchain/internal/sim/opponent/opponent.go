// Package opponent is the simulator's hostile player on chain. It has a purse and many addresses, and sends any
// message that the app registers. It knows no fault, and has no scenario for one.
//
// A seed draws a tactic: a few moves, each a type of message with its copies, its rhythm and the envelope that it is
// sent in. Moves that make what the others need, such as providers or deals, come first. A play carries a tactic out
// in rounds, at most one for each move and block:
//
//	choose    the subjects: records on the chain that the messages will be about (subject.go)
//	draft     each message from its proto, field by field (draft.go, ways.go and fitting.go)
//	rehearse  it on a branch of the state, and try milder ways to fill its fields until it is accepted (round.go)
//	pack      the messages into transactions (envelope.go), perhaps with one of another type (rider.go)
//	send      them once their signers have been funded from the purse (wallet.go)
//
// A new message is thus covered by itself. It gets past validation if its fields have names that are in use.
//
// All that it does follows from its key, the seeds and the chain's state. An Opponent is not safe for concurrent use.
package opponent

import (
	"maps"
	"math/rand/v2"
	"slices"

	"cosmossdk.io/math"

	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
)

// Chain is the node that the opponent plays against.
type Chain interface {
	// App is the application whose mempool Offer fills.
	App() *app.App
	// Context has the latest committed state, with its height and time. The opponent writes only to branches of it.
	Context() sdk.Context
	ChainID() string
	// Offer checks a transaction into the mempool.
	Offer(tx []byte) error
}

// Config describes an opponent.
type Config struct {
	// Name starts each of its notes.
	Name string
	// Key is that of the account that holds its purse. Its other addresses are derived from it.
	Key cryptotypes.PrivKey
	// Keys are further ones that it controls, such as those of providers with real workers.
	Keys []cryptotypes.PrivKey
	// MaxBond is the most that it lets its providers, those of Keys included, bond in all. Nil allows none.
	MaxBond func() math.Int
	// Note, if set, gets a line when a move is first sent or is given up, and when a handler panics.
	Note func(string)
}

// Count is what became of the messages of one type.
type Count struct {
	// Drafted were made, and Accepted passed their rehearsal.
	Drafted, Accepted int
	// Offered were sent to the mempool, and Admitted were taken by it.
	Offered, Admitted int
}

// Counts has a Count for each type URL.
type Counts map[string]Count

func (c Counts) add(url string, more Count) {
	n := c[url]
	c[url] = Count{
		Drafted: n.Drafted + more.Drafted, Accepted: n.Accepted + more.Accepted,
		Offered: n.Offered + more.Offered, Admitted: n.Admitted + more.Admitted,
	}
}

// Opponent plays any number of tactics at once. They share its addresses, and so what earlier ones have made.
type Opponent struct {
	chain  Chain
	config Config
	wallet *wallet
	bonds  *bonds
	plays  []*play
	counts Counts
}

// New returns an opponent that does nothing until Start.
func New(c Chain, cfg Config) *Opponent {
	return &Opponent{
		chain: c, config: cfg, wallet: newWallet(c, cfg.Key, cfg.Keys), bonds: newBonds(cfg.MaxBond), counts: Counts{},
	}
}

// Start begins the tactic that the seed draws, and describes it in a line. The tactic lasts for at most that many
// blocks, spends at most a third of what is now in the purse, and leaves nothing in the mempool for long after.
func (o *Opponent) Start(seed uint64, blocks int) (description string) {
	t := drawTactic(seed)
	o.plays = append(o.plays, newPlay(o, t, blocks))
	return t.String()
}

// Step must be called after each block, once the mempool has been checked again.
func (o *Opponent) Step() {
	if len(o.plays) == 0 {
		return
	}
	now := newView(o.chain, o.wallet)
	for _, p := range o.plays {
		p.step(now)
	}
	o.plays = slices.DeleteFunc(o.plays, func(p *play) bool { return p.over(now.height) })
}

// Stop ends all tactics. What is already in the mempool stays there.
func (o *Opponent) Stop() { o.plays = nil }

// Idle reports whether every tactic has ended.
func (o *Opponent) Idle() bool { return len(o.plays) == 0 }

// Addresses lists all that it controls, the purse first. Some may not exist on the chain yet.
func (o *Opponent) Addresses() (addresses []sdk.AccAddress) {
	for _, a := range o.wallet.accounts {
		addresses = append(addresses, a.address)
	}
	return addresses
}

// Owns reports whether an address is one of its own.
func (o *Opponent) Owns(address string) bool { return o.wallet.owns(address) }

// Sent counts its messages so far, without the transfers that fund its addresses. One inside a wrapping for authz
// counts under its own type, and a rider only as drafted and accepted.
func (o *Opponent) Sent() Counts { return maps.Clone(o.counts) }

func (o *Opponent) note(text string) {
	if o.config.Note != nil {
		o.config.Note(o.config.Name + ": " + text)
	}
}

// Mutate returns a seed whose tactic has the same types of message, and differs in one of: how fields are filled, the
// envelopes, or the numbers and rhythms.
func Mutate(seed uint64, r *rand.Rand) uint64 {
	return seed ^ (1+r.Uint64N(255))<<(baseBits+8*r.IntN(aspects))
}
