// Command script puts the formats through a seeded series of honest and tampered operations, and prints the verdict
// on each. Sizes and positions are in blobs, MDUs and stripes, and verdicts have no bytes in them, so the real
// code and the simulator's model must print the same after the first line, which has the size of a blob.
package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/erasure"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// errDiffers reports two values that a step expected to be equal.
var errDiffers = errors.New("differs")

// causes are the errors that a verdict tells apart.
var causes = []error{
	errDiffers, erasure.ErrTooFewSlots, fr32.ErrOverflow, merkle.ErrInvalidPath,
	kzg.ErrNonCanonical, kzg.ErrInvalidPoint, kzg.ErrInvalidProof,
	mdu.ErrInvalidHeader, mdu.ErrMismatch, mdu.ErrWrongCID, mdu.ErrWrongCommitment,
	mismatch.ErrInvalidProof, mismatch.ErrNoMismatch, segment.ErrInvalidWitness, segment.ErrMismatch,
	stripe.ErrInvalid, stripe.ErrNoFraud, stripe.ErrTooFewShares,
}

type script struct {
	out       io.Writer
	committer kzg.Committer
	// choices is apart from content, of which the two builds draw different amounts.
	choices *rand.Rand
	content *rand.ChaCha8
}

func newScript(seed uint64, out io.Writer) *script {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	return &script{
		out: out, committer: msm.New(), choices: rand.New(rand.NewPCG(seed, 0)), content: rand.NewChaCha8(key),
	}
}

func main() {
	seed := flag.Uint64("seed", 1, "what the data and the choices are drawn from")
	flag.Parse()
	out := bufio.NewWriter(os.Stdout)
	_, _ = fmt.Fprintln(out, "a blob has", kzg.BlobSize, "bytes") // Flush reports any error.

	s := newScript(*seed, out)
	full, partial := s.file("a full MDU", mdu.UserBytes), s.file("9.5 blobs", 19*mdu.BlobUserBytes/2)
	s.file("no bytes", 0)
	s.file("a blob and a byte", mdu.BlobUserBytes+1)
	s.tamperedShards(full)
	s.batches(full, partial)
	s.delegation(partial)
	s.storageProof(full, partial)
	s.disclosure(full)
	s.mismatch(partial)
	s.history()
	s.payloads()
	must(out.Flush())
}

// must stops the script if a step on which others depend has failed.
func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// honest prints the verdict on a step that ought to succeed.
func (s *script) honest(err error, format string, args ...any) {
	s.print("honest", fmt.Sprintf(format, args...), err)
}

// tampered prints the verdict on a step that ought to be refused.
func (s *script) tampered(err error, format string, args ...any) {
	s.print("tampered", fmt.Sprintf(format, args...), err)
}

func (s *script) print(kind, step string, err error) {
	verdict := "accepted"
	if err != nil {
		verdict = "refused"
	}
	for _, cause := range causes {
		if errors.Is(err, cause) {
			verdict += fmt.Sprintf(" (%s)", cause)
		}
	}
	_, _ = fmt.Fprintf(s.out, "%s: %s: %s\n", kind, step, verdict)
}

func (s *script) bytes(size int) []byte {
	data := make([]byte, size)
	_, _ = s.content.Read(data) // never fails
	return data
}

func (s *script) scalar() kzg.Scalar { return kzg.ScalarFromHash([32]byte(s.bytes(32))) }

func expect(holds bool) error {
	if !holds {
		return errDiffers
	}
	return nil
}
