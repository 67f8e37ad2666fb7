package opponent

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The opponent stores nothing. It commits every MDU as blobs of zeros, which have the same opening at every point, so
// its providers can prove them. Its CIDs are those of zeros, of a forged file, of an aggregate, or of others' files.

// zeroHeader is that of an MDU of zeros.
var zeroHeader = sync.OnceValue(func() *mdu.Header {
	h := new(mdu.Header)
	for i := range mdu.Blobs {
		h.Commitments[i], h.BlobRoots[i] = kzg.ZeroCommitment(), piece.Zero(mdu.BlobHeight)
	}
	return h
})

var zeroRoots = sync.OnceValue(func() mdu.Roots { return zeroHeader().Roots() })

// forgedHeader names a first blob that is not zeros.
var forgedHeader = sync.OnceValue(func() *mdu.Header {
	h := *zeroHeader()
	h.BlobRoots[0] = piece.Node{1}
	return &h
})

var forgedCID = sync.OnceValue(func() string {
	return piece.CID{Root: forgedHeader().Roots().Piece, Size: mdu.UserBytes}.String()
})

var forgeryProof = sync.OnceValue(func() []byte {
	return must(mismatch.Prove(kzg.NewCommitter(), forgedHeader(), 0, new(kzg.Blob)))
})

// disclosures has one for each row, which serves for every slot.
var disclosures = sync.OnceValue(func() (all [mdu.Rows][]byte) {
	for row := range all {
		all[row] = must(possession.Disclose(kzg.NewCommitter(), zeroHeader(), row, 0, new(kzg.Blob)))
	}
	return all
})

var zeroEvidence = sync.OnceValue(func() (all [mdu.Rows][]byte) {
	for row := range all {
		all[row] = possession.NewEvidence(zeroHeader(), row).Bytes()
	}
	return all
})

var smallAggregate = sync.OnceValue(func() *aggregate.Aggregate {
	content := letters(100)
	digest := must(aggregate.Sum(bytes.NewReader(content), uint64(len(content))))
	return must(aggregate.Build([]aggregate.Digest{digest}, aggregate.Options{Size: 2 * aggregate.MinSize}))
})

// fitCID mostly gives the subject's CID, unless that is a name, and otherwise makes one up.
func fitCID(d *draft, f field) ([]value, bool) {
	if d.subject.cid != "" && d.subject.sequence == 0 {
		return data(d.subject.cid), true
	}
	switch {
	case d.strays(f, 8):
		d.extreme(f, "forged")
		return data(forgedCID()), true
	case d.strays(f, 8):
		d.extreme(f, "an aggregate")
		return data(smallAggregate().CID().String()), true
	case d.strays(f, 8) && len(d.now.otherDeals()) > 0:
		d.extreme(f, "of another's file")
		return data(d.now.otherDeals()[d.index%len(d.now.otherDeals())].Cid), true
	case d.subject.sequence > 0 && d.strays(f, 20):
		return nil, true
	}
	mdus := uint64(1)
	if d.strays(f, 60) {
		mdus = oneOf(f.dice, 2, f.magnitude(16), f.magnitude(64), oneOf(f.dice, d.now.limitsOn("mdus", "")...))
		d.extreme(f, fmt.Sprintf("of %d MDUs", mdus))
	}
	size := mdus*mdu.UserBytes - uint64(d.serial%(mdu.UserBytes/2))
	return data(piece.CID{Root: piece.Zero(piece.Height(size)), Size: size}.String()), true
}

// nextRoots returns the MDUs to commit. If there are none left, the last is committed again.
func nextRoots(deal *types.Deal) (first, count uint64) {
	first = min(deal.CommittedMdus, max(deal.Mdus, 1)-1)
	return first, min(deal.Mdus-first, types.MaxRootsPerCommit)
}

func fitFirstIndex(d *draft, _ field) ([]value, bool) {
	if d.subject.deal == nil {
		return nil, false
	}
	first, _ := nextRoots(d.subject.deal)
	return number(first), true
}

func fitRoots(d *draft, _ field) ([]value, bool) {
	cid, err := piece.ParseCID(d.subject.cid)
	if d.subject.deal == nil || err != nil {
		return nil, false
	}
	roots := zeroRoots()
	if d.subject.deal.Mdus == 1 {
		roots.Piece = piece.Lift(cid.Root, piece.Height(cid.Size), mdu.Height)
	}
	_, count := nextRoots(d.subject.deal)
	return slices.Repeat(encoded(new(types.NewMDURoots(roots))), int(count)), true
}

func fitDisclosure(d *draft, _ field) ([]value, bool) {
	if d.subject.demand == nil {
		return nil, false
	}
	return data(disclosures()[d.subject.demand.Row]), true
}

// fitProof proves what can be proved of the subject.
func fitProof(d *draft, f field) ([]value, bool) {
	switch {
	case d.subject.deal == nil && d.subject.provider != "":
		return answering(opening)(d, f)
	case d.subject.cid == forgedCID():
		return data(forgeryProof()), true
	case d.subject.cid == smallAggregate().CID().String():
		return data(must(smallAggregate().Prove(0)).Bytes()), true
	default:
		return nil, false
	}
}

// answering returns a fit for a part of the answer to the signer's challenge. A roll call takes none.
func answering(part func(*draft, *types.Challenge) []value) fit {
	return func(d *draft, _ field) ([]value, bool) {
		challenge := d.now.challenge(d.signer.name)
		if challenge == nil || len(challenge.Samples) == 0 {
			return nil, d.kind.signer == "provider"
		}
		return part(d, challenge), true
	}
}

func secretOf(provider *account, epoch types.Epoch) types.Secret {
	return sha256.Sum256(fmt.Append(nil, provider.name, epoch))
}

func secret(d *draft, c *types.Challenge) []value {
	for _, p := range d.now.providers() {
		if p.Address == d.signer.name && len(c.SecretCommitment) > 0 {
			last := secretOf(d.signer, p.LastProofEpoch)
			return data(last[:])
		}
	}
	return nil
}

func nextSecret(d *draft, c *types.Challenge) []value {
	return data(secretOf(d.signer, c.Epoch).Commitment(d.signer.name))
}

func evidence(_ *draft, c *types.Challenge) (values []value) {
	for _, sample := range c.Samples {
		values = append(values, data(zeroEvidence()[sample.Row])...)
	}
	return values
}

func openedValue(*draft, *types.Challenge) []value { return data(new(kzg.Scalar)[:]) }

func opening(*draft, *types.Challenge) []value { return data(new(kzg.ZeroCommitment())[:]) }

// zeroSweep returns the shards' roots. Beyond a size that it can afford to hash, the opponent lets the sweep fail.
func zeroSweep(c *types.SweepChallenge) []merkle.Hash {
	const most = 1 << 12
	return slices.Repeat([]merkle.Hash{new(possession.ShardValues).Root()}, int(min(c.Shards, most)))
}

func sweepRoot(_ *draft, c *types.Challenge) []value {
	if c.Sweep == nil {
		return nil
	}
	root := merkle.Root(zeroSweep(c.Sweep))
	return data(root[:])
}

func fitOpening(d *draft, _ field) ([]value, bool) {
	c := d.now.challenge(d.signer.name).GetOpening()
	if c == nil {
		return nil, true
	}
	roots := zeroSweep(&c.Sweep)
	if uint64(len(roots)) < c.Sweep.Shards {
		return nil, true
	}
	opened := &types.SweepOpening{Answers: make([]types.SweepAnswer, len(c.Samples))}
	for i, sample := range c.Samples {
		if sample.Excused {
			continue
		}
		path := new(possession.ShardValues).Path(int(sample.Blob.Row), roots, int(sample.Position))
		evidence := zeroEvidence()[sample.Blob.Row]
		opened.Answers[i] = types.SweepAnswer{Evidence: evidence, Value: new(kzg.Scalar)[:], Path: path}
		opened.Proof = new(kzg.ZeroCommitment())[:]
	}
	return encoded(opened), true
}
