package upload

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// maxSaved is the most MDUs' worth of time that providers who were fast can use up by being slow.
	maxSaved = 16
	// minStraggle is the least that a few providers are waited for when the others have nothing to do.
	minStraggle = 100 * time.Millisecond
	// recallTimeout is how long a resumed upload waits for commitments that a provider has only to read.
	recallTimeout = 2 * time.Second
)

// TimeCommitment measures Env.BlobTime. It gives each core a blob, and returns the time for each blob.
func TimeCommitment(c kzg.Committer) time.Duration {
	blob := new(kzg.Blob)
	_, _ = rand.NewChaCha8([32]byte{}).Read(blob[:]) // never fails
	for i := 0; i < len(blob); i += fr32.ChunkSize {
		blob[i] >>= 2
	}
	// The first commitment loads the setup. A committer that fails says so again when it is needed.
	_, _ = c.Commit([]*kzg.Blob{{31: 1}})
	blobs, began := slices.Repeat([]*kzg.Blob{blob}, runtime.GOMAXPROCS(0)), time.Now()
	_, _ = c.Commit(blobs)
	// After more blobs than these, the prover builds a table that saves a quarter.
	return time.Since(began) * 3 / 4 / time.Duration(len(blobs))
}

// pace keeps an upload from falling behind one that commits here. It keeps an account, which each answer
// credits with most of the time that it has saved. Waiting and checking are paid from that, and with nothing
// left the client works. The upload's lock guards it.
type pace struct {
	// blob is a moving average of a commitment's time.
	blob time.Duration
	// stake is the credit that the account opens with, and so all that providers can lose it.
	credit, stake time.Duration
	// straggled is how long the present MDU has waited for a few providers only.
	straggled time.Duration
}

// newPace stakes one commitment for each MDU, which is a 64th of the work, but no more than a window's work.
// Without a stake, even the fastest providers would leave the client at work until their first answers.
func newPace(blob time.Duration, mdus uint64) pace {
	stake := time.Duration(min(mdus, offerWindow*mdu.Blobs)) * blob
	return pace{blob: blob, credit: stake, stake: stake}
}

// earn notes an answer that came in time. An eighth of the saving cannot be spent, so that even slow
// providers win the stake back and make the upload faster.
func (p *pace) earn() {
	if p.credit < p.stake+maxSaved*mdu.Blobs*p.blob {
		p.credit += mdu.Rows * p.blob * 7 / 8
	}
}

// pay notes time that committing here would not have taken.
func (p *pace) pay(took time.Duration) { p.credit -= took }

// ahead reports whether the upload has gained half an MDU on one that commits here.
func (p *pace) ahead() bool { return p.credit >= mdu.Blobs/2*p.blob }

// straggling reports, after one more wait, whether a few providers have held up the rest for too long. It is told
// how many shards are missing, how many providers have one to answer for, and how long an answer usually takes.
func (p *pace) straggling(waited time.Duration, missing, working int, usual time.Duration) bool {
	if working <= mdu.DataSlots/2 {
		p.straggled += waited
	}
	return p.straggled > max(time.Duration(missing*mdu.Rows)*p.blob, 3*usual, minStraggle)
}

// observe notes that some shards were committed here.
func (p *pace) observe(took time.Duration, shards int) {
	p.blob += (took/time.Duration(shards*mdu.Rows) - p.blob) / 4
}
