package main

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// change is one way to damage a field in place. Whether the result is well formed never depends on the field's
// value, which differs between the builds.
type change struct {
	name  string
	apply func(field []byte)
}

var (
	lastBit = change{"last bit flipped", func(field []byte) { field[len(field)-1] ^= 1 }}
	zeroed  = change{"zeroed", func(field []byte) { clear(field) }}
	tooBig  = change{"above the modulus", func(field []byte) { field[0] = 0xff }}

	plainChanges  = []change{lastBit}
	scalarChanges = []change{lastBit, zeroed, tooBig}
	pointChanges  = []change{
		lastBit, zeroed,
		{"second byte flipped", func(field []byte) { field[1] ^= 1 }},
		{"negated", func(field []byte) { field[0] ^= 0x20 }},
		{"flagged as infinity", func(field []byte) { field[0] ^= 0x40 }},
		{"flagged as uncompressed", func(field []byte) { field[0] ^= 0x80 }},
		{"set to infinity", func(field []byte) { *(*kzg.Commitment)(field) = kzg.ZeroCommitment() }},
	}
	blobChanges = []change{
		lastBit, zeroed, tooBig,
		{"a chunk of 255 bits", func(field []byte) { field[0], field[1] = 0x40, ^field[1] }},
		{"two chunks swapped", func(field []byte) {
			first, second := (*kzg.Scalar)(field), (*kzg.Scalar)(field[kzg.ChunkSize:])
			*first, *second = *second, *first
		}},
	}
)

// field is a named part of an encoding.
type field struct {
	name    string
	size    int
	changes []change
}

// tamper makes each change to a field in turn, prints the verdict of check, and puts the field back.
func (s *script) tamper(step string, data []byte, changes []change, check func() error) {
	original := slices.Clone(data)
	for _, c := range changes {
		c.apply(data)
		s.tampered(check(), "%s, %s", step, c.name)
		copy(data, original)
	}
}

// tamperFields is tamper for each of the fields that make up data, which check must accept as it is.
func (s *script) tamperFields(step string, data []byte, fields []field, check func([]byte) error) {
	s.honest(check(data), "%s", step)
	s.tampered(check(data[:len(data)-1]), "%s, cut short", step)
	s.tampered(check(append(slices.Clone(data), 0)), "%s, padded", step)
	rest := data
	for _, f := range fields {
		s.tamper(step+", "+f.name, rest[:f.size], f.changes, func() error { return check(data) })
		rest = rest[f.size:]
	}
	s.honest(expect(len(rest) == 0), "%s has no other field", step)
}
