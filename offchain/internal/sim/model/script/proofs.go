package main

import (
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

const samplesPerProof = 16

var (
	versionField   = field{"version", 1, plainChanges}
	openingField   = field{"opening", kzg.PointSize, pointChanges}
	blobField      = field{"blob", kzg.BlobSize, blobChanges}
	evidenceFields = slices.Concat(
		slices.Repeat([]field{{"commitment", kzg.PointSize, plainChanges}}, mdu.DataSlots),
		slices.Repeat([]field{{"row's sibling", merkle.HashSize, plainChanges}}, 3))
)

// challenge is a storage proof with all that it is made from.
type challenge struct {
	headers              []*mdu.Header
	targets              []possession.Target
	blobs                []*kzg.Blob
	evidence             [][]byte
	weight, point, value kzg.Scalar
	opening              kzg.Proof
}

// challenge samples blobs of the MDUs in turn, from slots of any kind.
func (s *script) challenge(units ...*mdu.MDU) *challenge {
	c := &challenge{weight: s.scalar(), point: s.scalar()}
	for i := range samplesPerProof {
		m := units[i%len(units)]
		row, slot := s.choices.IntN(mdu.Rows), s.slotOfEachKind()[i%3]
		c.headers = append(c.headers, &m.Header)
		c.targets = append(c.targets, possession.Target{Root: m.Header.Roots().Commitments, Row: row, Slot: slot})
		c.blobs = append(c.blobs, &shardOf(m, slot)[row])
	}
	return c
}

func (c *challenge) prove(committer kzg.Committer) (err error) {
	c.evidence = nil
	for i, target := range c.targets {
		c.evidence = append(c.evidence, possession.NewEvidence(c.headers[i], target.Row).Bytes())
	}
	c.opening, c.value, err = possession.Prove(committer, c.blobs, c.weight, c.point)
	return err
}

func (c *challenge) verify() (err error) {
	samples := make([]possession.Sample, len(c.targets))
	for i, target := range c.targets {
		if samples[i], err = possession.MDUSample(target, c.evidence[i]); err != nil {
			return err
		}
	}
	return possession.Verify(samples, c.weight, c.point, c.value, c.opening)
}

// storageProof tampers with the first sample, so the first MDU must be full.
func (s *script) storageProof(units ...*mdu.MDU) {
	c := s.challenge(units...)
	must(c.prove(s.committer))
	s.honest(c.verify(), "storage proof")
	s.tamper("storage proof, weight", c.weight[:], scalarChanges, c.verify)
	s.tamper("storage proof, point", c.point[:], scalarChanges, c.verify)
	s.tamper("storage proof, value", c.value[:], scalarChanges, c.verify)
	s.tamper("storage proof, opening", c.opening[:], pointChanges, c.verify)
	s.tamper("storage proof, root", c.targets[0].Root[:], plainChanges, c.verify)
	s.tamperFields("storage proof, evidence", c.evidence[0], evidenceFields, func(evidence []byte) error {
		c.evidence[0] = evidence
		return c.verify()
	})

	target := c.targets[0]
	c.targets[0].Slot ^= 1
	s.tampered(c.verify(), "storage proof of another slot")
	c.targets[0] = target
	c.targets[0].Row ^= 1
	s.tampered(c.verify(), "storage proof of another row")
	c.targets[0] = target

	s.tamper("storage proof from a wrong blob", c.blobs[0][:], blobChanges, func() error {
		if err := c.prove(s.committer); err != nil {
			return err
		}
		return c.verify()
	})
}

// disclosure answers a demand for a blob of each kind of slot.
func (s *script) disclosure(m *mdu.MDU) {
	fields := slices.Concat([]field{versionField}, evidenceFields, []field{openingField, blobField})
	for _, slot := range s.slotOfEachKind() {
		target := possession.Target{Root: m.Header.Roots().Commitments, Row: s.choices.IntN(mdu.Rows), Slot: slot}
		blob := &shardOf(m, slot)[target.Row]
		check := func(disclosure []byte) error {
			_, err := possession.VerifyDisclosure(target, disclosure)
			return err
		}
		disclose := func() []byte {
			disclosure, err := possession.Disclose(s.committer, &m.Header, target.Row, slot, blob)
			must(err)
			return disclosure
		}
		step := fmt.Sprintf("disclosure of slot %d", slot)
		s.tamperFields(step, disclose(), fields, check)
		s.tamper(step+" from a wrong blob", blob[:], plainChanges, func() error { return check(disclose()) })
	}
}

// mismatch accuses a header that has a wrong blob root, and then a sound one.
func (s *script) mismatch(m *mdu.MDU) {
	header, index := m.Header, int(s.dataSlot())
	header.BlobRoots[index][0] ^= 1
	proof, err := mismatch.Prove(s.committer, &header, index, m.Blob(index))
	must(err)
	fields := slices.Concat(
		[]field{versionField}, evidenceFields, []field{{"blob root", piece.NodeSize, plainChanges}},
		slices.Repeat([]field{{"blob root's sibling", piece.NodeSize, plainChanges}}, mdu.Height-mdu.BlobHeight),
		[]field{openingField, blobField})
	s.tamperFields("mismatch proof", proof, fields, func(proof []byte) error {
		return mismatch.Verify(header.Roots(), index, proof)
	})
	s.tampered(mismatch.Verify(header.Roots(), index^1, proof), "mismatch proof of another blob")
	s.tampered(mismatch.Verify(m.Header.Roots(), index, proof), "mismatch proof of another MDU")

	_, err = mismatch.Prove(s.committer, &m.Header, index, m.Blob(index))
	s.tampered(err, "mismatch proof of a sound blob")
	_, err = mismatch.Prove(s.committer, &m.Header, index, m.Blob(index^1))
	s.tampered(err, "mismatch proof from a wrong blob")
}
