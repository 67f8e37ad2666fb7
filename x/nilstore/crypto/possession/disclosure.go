package possession

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// A disclosure is one blob of any slot, with a proof that it is the blob committed to. In place of
// an MSM, the verifier checks one opening, at a point that hashes the blob and its place.

const (
	disclosureVersion = 1
	disclosureDomain  = "nilstore/disclosure/v1"

	// Where each field starts, after the version.
	evidenceAt = 1
	openingAt  = evidenceAt + EvidenceSize
	blobAt     = openingAt + kzg.PointSize

	// DisclosureSize is the length of every disclosure.
	DisclosureSize = blobAt + kzg.BlobSize
)

// Disclose encodes the blob in a row and slot of the MDU with header h, for one MSM.
func Disclose(c kzg.Committer, h *mdu.Header, row int, slot mdu.Slot, blob *kzg.Blob) ([]byte, error) {
	if row < 0 || row >= mdu.Rows {
		return nil, fmt.Errorf("an MDU has no row %d", row)
	}
	opening, _, err := kzg.Open(c,
		blob, disclosurePoint(Target{Root: h.Roots().Commitments, Row: row, Slot: slot}, blob))
	if err != nil {
		return nil, err
	}
	return slices.Concat([]byte{disclosureVersion}, NewEvidence(h, row).Bytes(), opening[:], blob[:]), nil
}

// VerifyDisclosure returns the target's blob, which shares the disclosure's memory. It is
// deterministic, and costs one hash and one evaluation of the blob and one pairing check.
func VerifyDisclosure(target Target, disclosure []byte) (*kzg.Blob, error) {
	if len(disclosure) != DisclosureSize || disclosure[0] != disclosureVersion {
		return nil, fmt.Errorf("a disclosure has version %d and %d bytes", disclosureVersion, DisclosureSize)
	}
	sample, err := MDUSample(target, disclosure[evidenceAt:openingAt])
	if err != nil {
		return nil, err
	}
	blob := (*kzg.Blob)(disclosure[blobAt:])
	point, one := disclosurePoint(target, blob), fr.One()
	value, err := kzg.Evaluate(blob, point)
	if err == nil {
		err = Verify([]Sample{sample}, one.Bytes(), point, value, kzg.Proof(disclosure[openingAt:]))
	}
	if err != nil {
		return nil, fmt.Errorf("the blob is not the one committed to: %w", err)
	}
	return blob, nil
}

func disclosurePoint(target Target, blob *kzg.Blob) kzg.Scalar {
	hash := sha256.New()
	hash.Write([]byte(disclosureDomain))
	hash.Write(target.Root[:])
	hash.Write([]byte{byte(target.Row), byte(target.Slot)})
	hash.Write(blob[:])
	return kzg.ScalarFromHash([sha256.Size]byte(hash.Sum(nil)))
}
