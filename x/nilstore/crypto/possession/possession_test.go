package possession_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	goethkzg "github.com/crate-crypto/go-eth-kzg"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

const sampleSize = 16

var committer = kzg.NewCommitter()

// claim is the arguments of Verify.
type claim struct {
	targets              []possession.Target
	evidence             []possession.Evidence
	weight, point, value kzg.Scalar
	proof                kzg.Proof
}

func (c claim) verify() error {
	samples := make([]possession.Sample, len(c.evidence))
	for i, evidence := range c.evidence {
		var err error
		if samples[i], err = possession.MDUSample(c.targets[i], evidence.Bytes()); err != nil {
			return err
		}
	}
	return possession.Verify(samples, c.weight, c.point, c.value, c.proof)
}

// held is a blob that a provider is asked for.
type held struct {
	mdu  *mdu.MDU
	row  int
	slot mdu.Slot
}

func encode(t testing.TB, seed string, size int) *mdu.MDU {
	t.Helper()
	m := new(mdu.MDU)
	require.NoError(t, m.Encode(committer, vectors.Input(seed, size)))
	return m
}

// twoRows has one full row, one part-filled and six of zeros.
var twoRows = sync.OnceValues(func() (*mdu.MDU, error) {
	m := new(mdu.MDU)
	return m, m.Encode(committer, vectors.Input("rows", mdu.RowUserBytes+2*mdu.BlobUserBytes))
})

func prove(t testing.TB, sample []held, damage func(i int, blob *kzg.Blob)) claim {
	t.Helper()
	c := claim{
		weight: kzg.ScalarFromHash([32]byte(vectors.Input("weight", 32))),
		point:  kzg.ScalarFromHash([32]byte(vectors.Input("point", 32))),
	}
	var blobs []*kzg.Blob
	for i, h := range sample {
		blob := h.mdu.Shards[h.slot][h.row]
		if damage != nil {
			damage(i, &blob)
		}
		blobs = append(blobs, &blob)
		c.targets = append(c.targets, possession.Target{Root: h.mdu.Header.Roots().Commitments, Row: h.row, Slot: h.slot})
		c.evidence = append(c.evidence, possession.NewEvidence(&h.mdu.Header, h.row))
	}
	var err error
	c.proof, c.value, err = possession.Prove(committer, blobs, c.weight, c.point)
	require.NoError(t, err)
	return c
}

// mixedSample has every slot, two MDUs, zero blobs and a blob drawn twice.
func mixedSample(t *testing.T) []held {
	t.Helper()
	m, err := twoRows()
	require.NoError(t, err)
	sample := []held{{m, 0, 9}, {m, 1, 1}, {m, 7, 10}, {encode(t, "small", 10), 0, 11}}
	for slot := range mdu.Slot(mdu.Slots) {
		sample = append(sample, held{m, 0, slot})
	}
	return sample
}

func TestHonestProofsVerify(t *testing.T) {
	sample := mixedSample(t)
	for _, sample := range [][]held{
		sample,
		sample[:1],
		slices.Repeat(sample[:1], sampleSize),
		slices.Repeat(sample[2:3], sampleSize),
	} {
		require.NoError(t, prove(t, sample, nil).verify())
	}
}

func TestOneDamagedBlobFailsTheProof(t *testing.T) {
	sample := mixedSample(t)
	for damaged := range sample {
		c := prove(t, sample, func(i int, blob *kzg.Blob) {
			if i == damaged {
				blob[damaged*kzg.ChunkSize+31] ^= 1
			}
		})
		require.ErrorIs(t, c.verify(), kzg.ErrInvalidProof)
	}
}

func TestEachChangedFieldIsRefused(t *testing.T) {
	honest := prove(t, mixedSample(t), nil)
	changes := map[string]func(*claim){
		"root":                 func(c *claim) { c.targets[0].Root[0] ^= 1 },
		"row":                  func(c *claim) { c.targets[0].Row = 1 },
		"negative row":         func(c *claim) { c.targets[0].Row = -8 },
		"row out of range":     func(c *claim) { c.targets[0].Row = mdu.Rows },
		"slot":                 func(c *claim) { c.targets[0].Slot = 8 },
		"slot out of range":    func(c *claim) { c.targets[0].Slot = mdu.Slots },
		"commitment":           func(c *claim) { c.evidence[0].Row[7] = kzg.ZeroCommitment() },
		"unused commitment":    func(c *claim) { c.evidence[1].Row[7][47] ^= 1 },
		"path":                 func(c *claim) { c.evidence[15].Path[2][0] ^= 1 },
		"another row":          func(c *claim) { c.evidence[0] = c.evidence[2] },
		"order":                func(c *claim) { slices.Reverse(c.targets); slices.Reverse(c.evidence) },
		"short evidence":       func(c *claim) { c.evidence = c.evidence[1:] },
		"fewer blobs":          func(c *claim) { c.targets, c.evidence = c.targets[:15], c.evidence[:15] },
		"no blobs":             func(c *claim) { *c = claim{weight: c.weight, proof: kzg.Proof(kzg.ZeroCommitment())} },
		"too many blobs":       func(c *claim) { c.targets, c.evidence = slices.Repeat(c.targets, 17), slices.Repeat(c.evidence, 17) },
		"weight":               func(c *claim) { c.weight[31] ^= 1 },
		"zero weight":          func(c *claim) { c.weight = kzg.Scalar{} },
		"point":                func(c *claim) { c.point[31] ^= 1 },
		"value":                func(c *claim) { c.value[31] ^= 1 },
		"non-canonical weight": func(c *claim) { c.weight[0] = 0xff },
		"non-canonical point":  func(c *claim) { c.point[0] = 0xff },
		"non-canonical value":  func(c *claim) { c.value[0] = 0xff },
		"negated proof":        func(c *claim) { c.proof[0] ^= 0x20 },
	}
	for name, bad := range vectors.BadPoints() {
		changes["proof "+name] = func(c *claim) { c.proof = bad }
	}
	for name, change := range changes {
		c := honest
		c.targets, c.evidence = slices.Clone(c.targets), slices.Clone(c.evidence)
		change(&c)
		require.Error(t, c.verify(), name)
	}
}

// The owner chooses the root, so a true path can lead to a bad point.
func TestBadPointsUnderTheRootAreRefused(t *testing.T) {
	m := encode(t, "small", 10)
	for name, bad := range vectors.BadPoints() {
		m.Header.Commitments[3] = bad
		require.ErrorIs(t, prove(t, []held{{m, 0, 8}}, nil).verify(), kzg.ErrInvalidPoint, name)
	}
}

func TestProveRefusesBadBlobs(t *testing.T) {
	one := kzg.Scalar{31: 1}
	for _, blobs := range [][]*kzg.Blob{nil, {nil}, {{0: 0xff}}} {
		_, _, err := possession.Prove(committer, blobs, one, one)
		require.Error(t, err)
	}
}

func TestEvidenceBytes(t *testing.T) {
	data := vectors.Input("evidence", 480)
	evidence, err := possession.ParseEvidence(data)
	require.NoError(t, err)
	require.Equal(t, data, evidence.Bytes())
	require.Equal(t, data[48:96], evidence.Row[1][:])
	require.Equal(t, data[384:416], evidence.Path[0][:])
	for _, bad := range [][]byte{nil, data[1:], append(data, 0)} {
		_, err := possession.ParseEvidence(bad)
		require.ErrorContains(t, err, "want 480")
	}
}

// The costliest sample is 16 different full rows, all in parity slots.
func BenchmarkVerify(b *testing.B) {
	oracle, err := goethkzg.NewContext4096Secure()
	require.NoError(b, err)
	mdus := []*mdu.MDU{encode(b, "a", mdu.UserBytes), encode(b, "b", mdu.UserBytes)}
	z := kzg.ScalarFromHash([32]byte(vectors.Input("z", 32)))
	proof, y, err := kzg.Open(committer, mdus[0].Blob(0), z)
	require.NoError(b, err)
	commitment := goethkzg.KZGCommitment(mdus[0].Header.Commitments[0])

	for _, kind := range []struct {
		name  string
		first mdu.Slot
	}{{"parity", mdu.DataSlots}, {"data", 0}} {
		var sample []held
		for i := range sampleSize {
			sample = append(sample, held{mdus[i/mdu.Rows], i % mdu.Rows, kind.first + mdu.Slot(i%4)})
		}
		c := prove(b, sample, nil)
		b.Run(kind.name, func(b *testing.B) {
			var ours, theirs time.Duration
			for b.Loop() {
				start := time.Now()
				require.NoError(b, c.verify())
				ours += time.Since(start)

				start = time.Now()
				for range 10 {
					require.NoError(b, oracle.VerifyKZGProof(commitment, goethkzg.Scalar(z), goethkzg.Scalar(y), goethkzg.KZGProof(proof)))
				}
				theirs += time.Since(start)
			}
			b.ReportMetric(float64(ours)/float64(b.N), "ns/op")
			b.ReportMetric(10*float64(ours)/float64(theirs), "go-eth-kzg-verifications")
			b.ReportMetric(sampleSize*possession.EvidenceSize+kzg.PointSize+kzg.ChunkSize, "proof-bytes")
		})
	}
}
