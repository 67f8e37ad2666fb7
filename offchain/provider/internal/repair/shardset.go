package repair

import "math/bits"

// shardSet is a set of a slot's shards, by MDU, that hands its members out in rotation, so that
// one which cannot be had does not hide the rest. The zero value is empty.
type shardSet struct {
	words []uint64
	size  uint64
	next  uint64
}

func fullSet(shards uint64) *shardSet {
	s := &shardSet{words: make([]uint64, (shards+63)/64)}
	for index := range shards {
		s.add(index)
	}
	return s
}

func (s *shardSet) has(index uint64) bool {
	return s != nil && index/64 < uint64(len(s.words)) && s.words[index/64]>>(index%64)&1 == 1
}

func (s *shardSet) add(index uint64) {
	for uint64(len(s.words)) <= index/64 {
		s.words = append(s.words, 0)
	}
	if !s.has(index) {
		s.words[index/64] |= 1 << (index % 64)
		s.size++
	}
}

// remove does nothing to a nil set.
func (s *shardSet) remove(index uint64) {
	if s.has(index) {
		s.words[index/64] &^= 1 << (index % 64)
		s.size--
	}
}

// rotate returns the first member after the one that it last returned. The set must have one.
func (s *shardSet) rotate() uint64 {
	for {
		if s.next/64 >= uint64(len(s.words)) {
			s.next = 0
		}
		if rest := s.words[s.next/64] >> (s.next % 64); rest != 0 {
			s.next += uint64(bits.TrailingZeros64(rest)) + 1
			return s.next - 1
		}
		s.next = (s.next/64 + 1) * 64
	}
}
