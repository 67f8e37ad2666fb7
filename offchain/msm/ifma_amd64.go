//go:build !purego

package msm

//go:generate go run -C gen . -out ../ifma_amd64.s

const (
	limbs    = 8
	limbBits = 52
	lanes    = 8

	// step is the number of points that the assembly handles at a time. Every n
	// below is a positive multiple of it.
	step = 2 * lanes
)

// An ifmaElement is a field element times 2^416, in limbs of 52 bits. It need
// not be reduced, but in a point it is below 2.24p.
type ifmaElement [limbs]uint64

type ifmaPoint struct{ x, y ifmaElement }

// A vector is eight elements, indexed by limb and then by lane.
type vector [limbs][lanes]uint64

// A vectorPair has a lane for each point of a step.
type vectorPair [2]vector

// An ifmaLine is eight chords or tangents, awaiting the divisions that give
// their slopes. Only the assembly looks inside: see the generator's type line.
type ifmaLine [5]vector

// multiplyVectors sets z to x·y, below 1.01p if x and y are below 2^390. It
// reads the low 52 bits of each limb.
//
//go:noescape
func multiplyVectors(z, x, y *vectorPair)

// locate turns n refs into the addresses of their points.
//
//go:noescape
func locate(addresses *uintptr, refs *ref, table, slots *ifmaPoint, n int)

// drawChords fills in the lines through n pairs of points, and multiplies their
// runs into product. To prefetch, it reads two steps of addresses beyond n.
//
//go:noescape
func drawChords(lines *ifmaLine, product *vectorPair, a, b *uintptr, aRefs, bRefs *ref, n int)

// drawTangents is drawChords for each point and itself.
//
//go:noescape
func drawTangents(lines *ifmaLine, product *vectorPair, a *uintptr, aRefs *ref, n int)

// intersect stores the negative of each line's third point on the curve, given
// the inverse of the product of their runs. It overwrites lines and inverse.
// Meanwhile it prefetches n points from upcoming on, which need not all exist.
//
//go:noescape
func intersect(lines *ifmaLine, inverse *vectorPair, dst *uintptr, upcoming *ifmaPoint, n int)

// scaleX copies n points, multiplying each x by factor.
//
//go:noescape
func scaleX(scratch, factor *vectorPair, a, dst *uintptr, n int)
