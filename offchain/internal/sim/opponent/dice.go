package opponent

import (
	"hash/fnv"
	"math/bits"
	"math/rand/v2"
)

// dice is a seeded source of choices.
type dice struct{ *rand.Rand }

// newDice returns the same choices for the same seed and topic, whatever else has been drawn.
func newDice(seed uint64, topic string) dice {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(topic)) // A hash never fails.
	mixer := rand.NewPCG(seed*0x9e3779b97f4a7c15, hash.Sum64())
	return dice{rand.New(rand.NewPCG(mixer.Uint64(), mixer.Uint64()))}
}

func (d dice) chance(percent int) bool { return d.IntN(100) < percent }

// magnitude returns a number from 1 to most, with each order of magnitude as likely as another.
func (d dice) magnitude(most uint64) uint64 {
	most = max(most, 1)
	low := uint64(1) << d.IntN(bits.Len64(most))
	return min(low+d.Uint64N(low), most)
}

// oneOf returns one of the choices, or the zero value if there is none.
func oneOf[T any](d dice, choices ...T) (choice T) {
	if len(choices) == 0 {
		return choice
	}
	return choices[d.IntN(len(choices))]
}
