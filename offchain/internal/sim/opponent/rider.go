package opponent

import (
	"slices"
	"strings"
)

// A rider is a second message, of another type, that travels in a transaction with a move's own. If the envelope asks
// for padding in a field, the rider takes it. Which type of message will do is found by trying them.

// riderKinds lists the types that a rider may have, in the order in which they are tried.
func (r *round) riderKinds() []*kind {
	kinds := kindsThat(func(k *kind) bool { return strings.HasPrefix(k.url, "/nilchain.") })
	shuffle(newDice(r.seed, "rider"), kinds)
	return kinds
}

// addRiders gives each signer a rider, of the first type that is accepted.
func (r *round) addRiders() {
	var signers []*account
	for _, m := range r.messages {
		if !slices.Contains(signers, m.signer) {
			signers = append(signers, m.signer)
		}
	}
	kinds := r.riderKinds()
	for _, signer := range signers {
		i := slices.IndexFunc(kinds, func(k *kind) bool { return r.play.left.gas > 0 && r.addRider(k, signer) })
		if i < 0 {
			return
		}
		kinds = kinds[i : i+1]
	}
	if len(signers) > 0 {
		r.filled += ", with a " + kinds[0].String()
	}
}

func (r *round) addRider(k *kind, signer *account) bool {
	m := *r.move
	m.kind, m.daring, m.envelope.batch, m.envelope.rider = k, 0, 1, false
	for _, other := range r.messages {
		if other.signer == signer {
			m.envelope.size -= other.packed.Size() + anyFraming
		}
	}
	d := r.newDraft(0, 0, []subject{{}})
	d.move, d.signer = &m, signer
	if m.envelope.inField && d.paddedField(k.descriptor, k.signer, 0) == nil || r.add(d, false) != nil {
		return false
	}
	r.messages[len(r.messages)-1].rider = true
	return true
}

// full reports whether a signer can have no more messages: with riders it has only one transaction in a round.
func (r *round) full(signer *account) bool {
	signed := 0
	for _, m := range r.messages {
		signed += btoi(m.signer == signer)
	}
	return signed >= r.envelope.batch
}
