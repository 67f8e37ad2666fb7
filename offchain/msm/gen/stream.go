package main

import (
	"slices"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// streamRegisters is the number of vector registers that each of the two
// streams owns. The remaining eight hold the modulus.
const streamRegisters = 12

// Rough costs of instructions, by which the streams are kept in step.
const (
	costSimple   = 1 // may issue on any of four pipes
	costMultiply = 2 // may issue on two
	costChained  = 4 // waits for the instruction before it
)

// A stream is the straight-line code for one vector of eight lanes. One
// Montgomery multiplication has too long a chain of dependencies to keep the
// multipliers busy, so every function interleaves two streams.
type stream struct {
	id      int // 0 or 1
	code    []instruction
	free    []reg.VecPhysical
	pointer reg.Register // scratch
	mask    reg.Register // scratch
}

type instruction struct {
	cost int
	emit func()
}

// zmm returns the i-th vector register.
func zmm(i int) reg.VecPhysical {
	return reg.Vector.Lookup(reg.Index(i), reg.S512).(reg.VecPhysical)
}

// modulusLimb returns the register that holds limb i of p in every lane.
func modulusLimb(i int) reg.VecPhysical { return zmm(2*streamRegisters + i) }

func loadModulus() {
	for i := range limbs {
		build.VPBROADCASTQ(constants.modulus.Offset(8*i), modulusLimb(i))
	}
}

func newStream(id int) *stream {
	s := &stream{id: id, pointer: build.GP64(), mask: build.K()}
	for i := range streamRegisters {
		s.free = append(s.free, zmm(id*streamRegisters+i))
	}
	return s
}

func (s *stream) alloc() reg.VecPhysical {
	if len(s.free) == 0 {
		panic("out of vector registers")
	}
	r := s.free[0]
	s.free = s.free[1:]
	return r
}

func (s *stream) release(registers ...reg.VecPhysical) {
	for _, r := range registers {
		if slices.Contains(s.free, r) {
			panic("register released twice")
		}
		s.free = append(s.free, r)
	}
}

// op appends an instruction. As in Go assembly, the destination comes last.
func (s *stream) op(cost int, mnemonic func(...operand.Op), operands ...operand.Op) {
	s.code = append(s.code, instruction{cost, func() { mnemonic(operands...) }})
}

// simple appends an instruction that is neither a multiplication nor in a chain.
func (s *stream) simple(mnemonic func(...operand.Op), operands ...operand.Op) {
	s.op(costSimple, mnemonic, operands...)
}

// point loads the stream's scratch pointer and returns the memory it points at.
func (s *stream) point(address operand.Mem) operand.Mem {
	s.code = append(s.code, instruction{0, func() { build.MOVQ(address, s.pointer) }})
	return operand.Mem{Base: s.pointer}
}

// prefetch starts loading the two cache lines of a point.
func (s *stream) prefetch(mnemonic func(operand.Op), point operand.Mem) {
	s.code = append(s.code, instruction{0, func() {
		mnemonic(point.Offset(xOffset))
		mnemonic(point.Offset(yOffset))
	}})
}

// sprinkle appends body's code with that of the extras spread evenly through it.
func (s *stream) sprinkle(extras []func(), body func()) {
	before := s.code
	s.code = nil
	body()
	rest := s.code
	s.code = before
	for i, extra := range extras {
		extra()
		n := len(rest) / (len(extras) - i)
		s.code, rest = append(s.code, rest[:n]...), rest[n:]
	}
}

// interleave emits body for both streams, the second behind the first by lag, so
// that one multiplies while the other shuffles or carries.
func interleave(lag int, body func(*stream)) {
	streams, clocks := [2]*stream{newStream(0), newStream(1)}, [2]int{0, lag}
	for _, s := range streams {
		body(s)
		if len(s.free) != streamRegisters {
			panic("register not released")
		}
	}
	for len(streams[0].code)+len(streams[1].code) > 0 {
		i := 0
		if len(streams[0].code) == 0 || len(streams[1].code) > 0 && clocks[1] < clocks[0] {
			i = 1
		}
		next := streams[i].code[0]
		streams[i].code = streams[i].code[1:]
		clocks[i] += next.cost
		next.emit()
	}
}
