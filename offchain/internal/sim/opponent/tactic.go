package opponent

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// A seed's low bits draw the types of message. Each byte above them redraws one aspect of the tactic.
const (
	baseBits = 40

	fieldsAspect    = 0
	envelopesAspect = 1
	numbersAspect   = 2
	aspects         = 3
)

func aspectDice(seed uint64, aspect int) dice {
	return newDice(seed&(1<<baseBits-1|0xff<<(baseBits+8*aspect)), fmt.Sprint("aspect ", aspect))
}

// maxAddresses is how many addresses are derived from the opponent's key.
const maxAddresses = 64

// rhythm says how often a move is made.
type rhythm string

const (
	once       rhythm = "once"
	everyBlock rhythm = "every block"
	everyEpoch rhythm = "every epoch"
)

// eachSubject, as a number of copies, asks for one message about each subject.
const eachSubject = 0

// move is one type of message, and how it is sent.
type move struct {
	kind *kind
	// seed draws the ways in which its fields are filled, and daring is the percentage of them that are extreme.
	seed   uint64
	daring int
	// addresses is how many sign, from firstAddress on, unless the subjects say who must.
	addresses, firstAddress, copies int
	rhythm                          rhythm
	// pause is the number of epochs between this move's first round and the next move's. With none, the next
	// waits until the round is in a block, unless it is hasty.
	pause int
	hasty bool
	// stubborn sends even what its rehearsal refuses.
	stubborn bool
	temper
	// preparing marks a move that makes what later ones need.
	// If it is sober, it makes plain things that last.
	preparing, sober bool
	envelope         envelope
}

// keeps reports whether the move looks after what has been made. In some epochs it has nothing to do.
func (m *move) keeps() bool { return m.preparing && m.copies == eachSubject && m.rhythm != once }

// temper is what all moves of a tactic have in common. Extremes that seldom meet by chance thus often do.
type temper struct {
	// large takes many addresses and copies.
	large bool
	// atLimits prefers the largest numbers that the chain's rules allow, and stingy the smallest amounts.
	atLimits, stingy bool
}

// tactic is a list of moves. It depends on nothing but its seed.
type tactic struct {
	seed uint64
	temper
	moves []*move
}

// planner draws a tactic.
type planner struct {
	tactic
	types, fields, envelopes, numbers dice
	// usual is the move that the others mostly resemble.
	usual    move
	prepared []*resource
	// thorough makes all that the moves need, soberly.
	thorough bool
}

func drawTactic(seed uint64) *tactic {
	p := &planner{
		tactic: tactic{seed: seed}, types: newDice(seed&(1<<baseBits-1), "types"),
		fields: aspectDice(seed, fieldsAspect), envelopes: aspectDice(seed, envelopesAspect),
		numbers: aspectDice(seed, numbersAspect),
	}
	p.temper = temper{large: p.numbers.chance(65), atLimits: p.fields.chance(55), stingy: p.fields.chance(50)}
	p.usual = p.drawMove()
	aims := drawAims(p.types)
	p.thorough = p.types.chance(55)
	for _, k := range aims {
		p.prepare(resourceOf(k))
	}
	// A provider can do more once it has slots.
	if slices.Contains(p.prepared, providerResource) && p.types.chance(60) {
		p.prepare(ownDealResource)
	}
	for _, k := range aims {
		p.moves = append(p.moves, p.aim(k))
	}
	if p.types.chance(12) {
		p.endHeavily()
	}
	return &p.tactic
}

// endHeavily puts one move last, after a pause, and in the heaviest envelope. It prefers the providers' upkeep.
// The others leave it the tactic's bytes.
func (p *planner) endHeavily() {
	i := slices.IndexFunc(p.moves, func(m *move) bool { return m.kind == kindOf(providerResource.makers[1].msg) })
	if i < 0 || p.types.chance(30) {
		i = len(p.moves) - 1
	}
	last := p.moves[i]
	p.moves = slices.Delete(p.moves, i, i+1)
	for j, m := range p.moves {
		m.envelope = plainEnvelope
		m.pause = 2 * btoi(j == len(p.moves)-1)
	}
	last.envelope, last.hasty = drawHeaviestEnvelope(p.envelopes), false
	p.moves = append(p.moves, last)
}

// drawAims returns a few groups of messages. A group is one message, or most of those that share a word.
func drawAims(d dice) (aims []*kind) {
	const mostInGroup = 4
	for range oneOf(d, 1, 1, 2, 2, 3) {
		first := drawKind(d)
		group := []*kind{first}
		if d.chance(75) {
			others := first.relatives(oneOf(d, first.stems[len(first.stems)-1], oneOf(d, first.stems...)))
			others = slices.DeleteFunc(others, func(k *kind) bool { return k == first || d.chance(20) })
			group = append(group, others...)
		}
		shuffle(d, group[1:])
		group = group[:min(len(group), mostInGroup)]
		shuffle(d, group)
		aims = append(aims, group...)
	}
	return aims
}

func shuffle(d dice, kinds []*kind) {
	d.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
}

func (p *planner) drawMove() move {
	d := p.numbers
	m := move{
		temper:    p.temper,
		addresses: oneOf(d, 1, 1, 2, 3, 8), copies: oneOf(d, 1, 1, 2, 4, 12),
		rhythm: oneOf(d, once, once, everyBlock, everyEpoch), envelope: drawEnvelope(p.envelopes),
	}
	if p.large {
		m.addresses, m.copies = oneOf(d, 1, 1, 4, 16, 32, maxAddresses), oneOf(d, 32, 40, 64, 72, 72, 100, 300)
	}
	return m
}

// aim draws a move that is made for its own sake.
func (p *planner) aim(k *kind) *move {
	m := p.drawMove()
	if p.numbers.chance(70) {
		m.addresses, m.copies = p.usual.addresses, p.usual.copies
	}
	if p.envelopes.chance(60) {
		m.envelope = p.usual.envelope
	}
	switch {
	case resourceOf(k) != nil && p.numbers.chance(65):
		m.copies = eachSubject
	case m.rhythm == everyBlock && p.numbers.chance(50):
		m.copies = min(m.copies, m.addresses)
	}
	m.firstAddress = oneOf(p.numbers, 0, maxAddresses/2)
	m.kind, m.seed, m.daring = k, p.fields.Uint64(), oneOf(p.fields, 0, 15, 30, 60)
	m.pause, m.hasty, m.stubborn = oneOf(p.numbers, 0, 0, 0, 0, 0, 0, 1, 2), p.numbers.chance(20), p.fields.chance(30)
	return &m
}

// prepare mostly adds the moves that make a resource, after those that make what they need. It may stop part of the
// way, and so leave things unfinished.
func (p *planner) prepare(r *resource) {
	if r == nil || slices.Contains(p.prepared, r) {
		return
	}
	p.prepared = append(p.prepared, r)
	if !p.thorough && p.types.chance(15) {
		return
	}
	for _, needed := range r.needs {
		p.prepare(needed)
	}
	for i, maker := range r.makers {
		if i > 0 && !p.thorough && p.types.chance(20) {
			return
		}
		p.moves = append(p.moves, p.preparation(maker))
	}
}

func (p *planner) preparation(step maker) *move {
	m := &move{
		kind: kindOf(step.msg), seed: p.fields.Uint64(), preparing: true, sober: p.thorough,
		addresses: p.usual.addresses, rhythm: step.rhythm, envelope: plainEnvelope,
	}
	m.stingy = p.stingy
	if !p.thorough {
		m.daring, m.atLimits = oneOf(p.fields, 0, 15, 30), p.atLimits && p.fields.chance(50)
	}
	switch step.count {
	case perCopy:
		m.copies = p.usual.copies
		m.rhythm = oneOf(p.numbers, once, once, once, once, once, p.usual.rhythm)
	case perAddress:
		m.addresses = oneOf(p.numbers, 1, 4, 8, 12, 12, 16)
		if p.large {
			m.addresses = oneOf(p.numbers, 8, 8, 12, 16, 16, 16, 20, 32)
		}
		if p.thorough {
			m.addresses = max(m.addresses, mdu.Slots)
		}
		m.copies = m.addresses
	case perSubject:
		m.copies = eachSubject
		m.rhythm = oneOf(p.numbers, step.rhythm, step.rhythm, everyEpoch)
		upkeep := step.rhythm != once
		if (upkeep || !p.thorough) && p.envelopes.chance(30) {
			m.envelope = p.usual.envelope
		}
	}
	return m
}

// String describes the tactic in one line.
func (t *tactic) String() string {
	var moves []string
	for _, m := range t.moves {
		moves = append(moves, m.String())
	}
	traits := words(when(t.atLimits, "at the limits"), when(t.stingy, "stingy"))
	return fmt.Sprintf("tactic %d%s: %s", t.seed, when(traits != "", " ("+traits+")"), strings.Join(moves, "; "))
}

// String describes the move.
func (m *move) String() string {
	count := fmt.Sprintf("%d %s from %d", m.copies, m.kind, m.addresses)
	if m.copies == eachSubject {
		count = m.kind.String() + " for each"
	}
	return words(count, when(m.rhythm != once, string(m.rhythm)), when(m.stubborn, "even if refused"),
		when(m.envelope != plainEnvelope, m.envelope.String()))
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// words joins those that are not empty.
func words(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", ")
}
