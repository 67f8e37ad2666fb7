package msm

import bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

// A term is a point to be added to a bucket.
type term struct {
	bucket uint32
	point  ref
}

// An adder sums a stream of terms into buckets with batched affine additions.
//
// A bucket holds at most one point. A term that finds its bucket occupied takes
// the occupant away with it into the batch, and their sum later arrives as a
// new term. So no addition waits for another, and batches fill equally well
// whether the terms fall into every bucket or into one.
type adder[P any] struct {
	kernel  kernel[P]
	store   store[P]
	free    []ref // stack of unused slots
	buckets []ref

	batch   batch
	targets [batchCap]uint32 // the bucket of each operation in the batch
	results [batchCap]term
}

// reset frees every slot, and makes sure that enough exist for sums to be left
// in the given number of buckets, counted over all calls of begin.
func (a *adder[P]) reset(table []P, buckets int) {
	// A batch holds two operands for each operation, and returns one result.
	slots := 1 + buckets + 3*batchCap
	if len(a.store.slots) < slots {
		a.store.slots = make([]P, slots)
		a.free = make([]ref, slots)
	}
	a.store.table = table
	a.free = a.free[:slots-1]
	for i := range a.free {
		a.free[i] = slotRef(slots - 1 - i) // all but spareSlot
	}
}

// begin directs terms to new, empty buckets. Earlier sums stay in their slots.
func (a *adder[P]) begin(buckets []ref) {
	clear(buckets)
	a.buckets = buckets
}

// add takes in terms. Their sums are complete only after flush.
func (a *adder[P]) add(terms []term) {
	for len(terms) > 0 {
		n := min(len(terms), batchCap-a.batch.n)
		pair(&a.batch, &a.targets, a.buckets, terms[:n])
		a.batch.last, terms = terms[n-1].point, terms[n:]
		for a.batch.n >= batchSize {
			a.run()
		}
	}
}

// flush leaves each bucket's whole sum in it, or nothing if that is infinity.
func (a *adder[P]) flush() {
	for a.batch.n > 0 {
		a.run()
	}
}

// run performs the batch's additions and starts the next batch with their sums.
func (a *adder[P]) run() {
	b := &a.batch
	a.free = assignSlots(b, a.free)
	results := a.results[:b.n]
	for i := range results {
		results[i] = term{bucket: a.targets[i], point: b.dst[i]}
	}
	if !a.kernel.add(b, &a.store) {
		results = a.addSingly(results)
	}
	b.n = 0
	pair(b, &a.targets, a.buckets, results)
}

// addSingly performs the batch with complete formulas, and returns the results
// that are not infinity. It is slow, but a point can meet itself or its
// negative only through a relation between the bases, and to find one among the
// ceremony's is to break its setup.
func (a *adder[P]) addSingly(results []term) []term {
	sums := make([]bls12381.G1Affine, len(results))
	for i := range sums {
		p, q := a.point(a.batch.a[i]), a.point(a.batch.b[i])
		sums[i].Add(&p, &q)
	}
	finite := results[:0]
	for i, result := range results {
		if sums[i].IsInfinity() {
			a.free = append(a.free, result.point)
			continue
		}
		*a.store.at(result.point) = a.kernel.pack(&sums[i])
		finite = append(finite, result)
	}
	return finite
}

// scale multiplies every bucket by z². The adder must be flushed.
func (a *adder[P]) scale() {
	b := &a.batch
	for i, point := range a.buckets {
		if point != 0 {
			dst := point &^ refNegated
			if point&refOwned == 0 {
				last := len(a.free) - 1
				dst, a.free = a.free[last], a.free[:last]
			}
			b.a[b.n], b.dst[b.n] = point, dst
			b.n++
			a.buckets[i] = dst | ^point&refNegated // rotate multiplies by −z²
		}
		if b.n == batchSize || b.n > 0 && i == len(a.buckets)-1 {
			a.kernel.rotate(b, &a.store)
			b.n = 0
		}
	}
}

// point returns the point that r names.
func (a *adder[P]) point(r ref) bls12381.G1Affine {
	p := a.kernel.unpack(a.store.at(r))
	if r&refNegated != 0 {
		p.Neg(&p)
	}
	return p
}

// pair puts each term into its bucket, or into the batch along with the
// bucket's occupant. The batch must have room for an operation for each term.
// Whether a bucket is occupied is a coin toss, so the loop does not branch on it.
func pair(b *batch, targets *[batchCap]uint32, buckets []ref, terms []term) {
	n := b.n
	for _, t := range terms {
		occupant := buckets[t.bucket]
		b.a[n], b.b[n], targets[n] = occupant, t.point, t.bucket
		occupied := occupant.bit(refPresent)
		buckets[t.bucket] = t.point & ref(occupied-1)
		n += occupied
	}
	b.n = n
}

// assignSlots frees the operands' slots and gives each operation one for its
// result, the most recently used first. It returns the new stack of free slots.
func assignSlots(b *batch, free []ref) []ref {
	top := len(free)
	free = free[:cap(free)]
	for i := range b.n {
		x, y := b.a[i], b.b[i]
		free[top] = x &^ refNegated
		top += x.bit(refOwned)
		free[top] = y &^ refNegated
		top += y.bit(refOwned)
	}
	top -= b.n
	copy(b.dst[:b.n], free[top:])
	return free[:top]
}
