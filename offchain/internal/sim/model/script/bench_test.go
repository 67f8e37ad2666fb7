package main

import (
	"io"
	"testing"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// BenchmarkStorageProof makes and verifies a proof of 16 blobs, with their evidence.
func BenchmarkStorageProof(b *testing.B) {
	s := newScript(1, io.Discard)
	c := s.challenge(s.file("", mdu.UserBytes))
	for b.Loop() {
		must(c.prove(s.committer))
		must(c.verify())
	}
}

// BenchmarkMDU encodes a full MDU, and checks each of its 12 shards apart, as their providers do.
func BenchmarkMDU(b *testing.B) {
	s := newScript(1, io.Discard)
	data, m := s.bytes(mdu.UserBytes), new(mdu.MDU)
	for b.Loop() {
		must(m.Encode(s.committer, data))
		for slot := range mdu.Slot(mdu.Slots) {
			must(m.Header.CheckShard(s.committer, slot, &m.Shards[slot]))
		}
	}
}
