package main

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func (s *script) dataSlot() mdu.Slot { return mdu.Slot(s.choices.IntN(mdu.DataSlots)) }

// slotOfEachKind draws a data slot, one of the usual parity slots, and one of a wide deal.
func (s *script) slotOfEachKind() []mdu.Slot {
	return []mdu.Slot{
		s.dataSlot(),
		mdu.Slot(mdu.DataSlots + s.choices.IntN(mdu.Slots-mdu.DataSlots)),
		mdu.Slot(mdu.Slots + s.choices.IntN(mdu.MaxSlots-mdu.Slots)),
	}
}

func shardOf(m *mdu.MDU, slot mdu.Slot) *mdu.Shard {
	shard := new(mdu.Shard)
	must(m.Derive(slot, shard))
	return shard
}

// file encodes an MDU, names it, checks shards of it, rebuilds it and reads it.
func (s *script) file(name string, size int) *mdu.MDU {
	data, m := s.bytes(size), new(mdu.MDU)
	must(m.Encode(s.committer, data))
	cid, err := piece.Sum(bytes.NewReader(data))
	must(err)
	var assembly mdu.Assembly
	assembly.Append(m.Header.Roots().Piece)
	s.honest(assembly.Check(cid), "CID of %s", name)
	s.tamper("CID of "+name, cid.Root[:], plainChanges, func() error { return assembly.Check(cid) })

	for _, slot := range s.slotOfEachKind() {
		s.honest(m.Header.CheckShard(s.committer, slot, shardOf(m, slot)), "shard %d of %s", slot, name)
	}
	s.rebuild(name, m)

	read := make([]byte, mdu.UserBytes)
	for index := range mdu.Blobs {
		must(m.Header.ReadBlob(index, m.Blob(index), read[index*mdu.BlobUserBytes:]))
	}
	s.honest(expect(bytes.Equal(read[:size], data)), "reading %s", name)
	return m
}

// rebuild makes the first row of every slot from that of any 8.
func (s *script) rebuild(name string, m *mdu.MDU) {
	var all [mdu.MaxSlots]*kzg.Blob
	for slot := range all {
		all[slot] = &shardOf(m, mdu.Slot(slot))[0]
	}
	for _, width := range []int{mdu.Slots, mdu.Slots, mdu.MaxSlots, mdu.MaxSlots} {
		var have, want [mdu.MaxSlots]*kzg.Blob
		sources := s.choices.Perm(width)[:mdu.DataSlots]
		for _, slot := range sources {
			have[slot] = new(*all[slot])
		}
		for slot := range want {
			want[slot] = new(kzg.Blob)
		}
		check := func() error {
			if err := mdu.RebuildWideRow(have, want); err != nil {
				return err
			}
			return expect(slices.EqualFunc(want[:mdu.DataSlots], all[:mdu.DataSlots], sameBlob))
		}
		step := fmt.Sprintf("rebuilding %s from %v", name, sources)
		s.honest(check(), "%s", step)
		s.honest(expect(slices.EqualFunc(want[:], all[:], sameBlob)), "%s, with its parity", step)
		s.tamper(step, have[sources[0]][:], plainChanges, check)
		have[sources[0]] = nil
		s.tampered(check(), "%s, less one", step)
	}
}

func sameBlob(a, b *kzg.Blob) bool { return *a == *b }

// tamperedShards damages a shard of each kind, and each field of the header that vouches for it.
func (s *script) tamperedShards(m *mdu.MDU) {
	for _, slot := range s.slotOfEachKind() {
		header, shard, row := m.Header, shardOf(m, slot), s.choices.IntN(mdu.Rows)
		index := row*mdu.DataSlots + int(slot%mdu.DataSlots)
		step := fmt.Sprintf("shard %d, row %d", slot, row)
		check := func() error { return header.CheckShard(s.committer, slot, shard) }
		s.tamper(step, shard[row][:], blobChanges, check)
		s.tamper(step+", commitment", header.Commitments[index][:], pointChanges, check)
		if slot.IsData() {
			s.tamper(step+", blob root", header.BlobRoots[index][:], plainChanges, check)
		}
		s.tampered(header.CheckShard(s.committer, slot^1, shard), "%s, in the next slot", step)

		checkBlob := func() error { return header.CheckBlob(s.committer, row, slot, &shard[row]) }
		s.honest(checkBlob(), "%s alone", step)
		s.tamper(step+" alone", shard[row][:], scalarChanges, checkBlob)
	}
}

// batches checks the shards of several MDUs at once, of which some are wrong.
func (s *script) batches(units ...*mdu.MDU) {
	var (
		claims []*mdu.ShardClaim
		wrong  []bool
	)
	for _, m := range units {
		checker, err := m.Header.CheckerWith(s.committer)
		must(err)
		victim := mdu.Slot(mdu.DataSlots + s.choices.IntN(mdu.Slots-mdu.DataSlots))
		for slot := range mdu.Slot(mdu.Slots) {
			shard := shardOf(m, slot)
			if slot == victim {
				lastBit.apply(shard.Bytes())
			}
			claim, err := checker.Claim(slot, shard)
			must(err)
			claims, wrong = append(claims, claim), append(wrong, slot == victim)
		}
	}
	for i, verdict := range mdu.CheckShards(s.committer, claims) {
		if wrong[i] {
			s.tampered(verdict, "shard %d of a batch", i)
		} else {
			s.honest(verdict, "shard %d of a batch", i)
		}
	}
}

// delegation checks commitments as a client does those that providers have computed.
func (s *script) delegation(m *mdu.MDU) {
	blend, err := m.Blend(mdu.AllColumns)
	must(err)
	header := m.Header
	check := func() error { return mdu.CheckClaims(s.committer, mdu.Claim{Blend: blend, Header: &header}) }
	s.honest(check(), "delegated commitments")
	s.tamper("delegated commitments", header.Commitments[s.dataSlot()][:], pointChanges, check)
}
