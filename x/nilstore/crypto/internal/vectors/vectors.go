// Package vectors gives tests the expected values that independent
// implementations computed: piece CIDs by @web3-storage/data-segment 5.3.0, and
// MDUs by c-kzg-4844 2.1.8.
package vectors

import (
	"crypto/sha256"
	"embed"
	"encoding/binary"
	"encoding/json"
	"testing"
)

//go:embed testdata/*.json
var files embed.FS

// Piece is the name of Input(Seed, Size).
type Piece struct {
	Seed       string `json:"seed"`
	Size       int    `json:"size"`
	CID        string `json:"cid"`
	CIDV1      string `json:"cid_v1"`
	Root       string `json:"root"`
	PaddedSize int    `json:"padded_size"`
}

// MDU is the encoding of Input(Seed, Size).
type MDU struct {
	Seed            string   `json:"seed"`
	Size            int      `json:"size"`
	Commitments     []string `json:"commitments"`
	Row0Commitments []string `json:"row0_commitments"`
	ShardSHA256     []string `json:"shard_sha256"`
}

// Pieces returns CIDs around every padding boundary.
func Pieces(t testing.TB) []Piece { return load[Piece](t, "piece-cids.json") }

// MDUs returns a full MDU and a part-filled one.
func MDUs(t testing.TB) []MDU { return load[MDU](t, "mdu.json") }

// Input returns the first size bytes of SHA-256(seed ‖ 0) ‖ SHA-256(seed ‖ 1) ‖ …,
// the counter being 8 big-endian bytes.
func Input(seed string, size int) []byte {
	data := make([]byte, 0, size+sha256.Size)
	message := append([]byte(seed), make([]byte, 8)...)
	for counter := uint64(0); len(data) < size; counter++ {
		binary.BigEndian.PutUint64(message[len(seed):], counter)
		block := sha256.Sum256(message)
		data = append(data, block[:]...)
	}
	return data[:size]
}

func load[T Piece | MDU](t testing.TB, name string) []T {
	t.Helper()
	var cases []T
	text, err := files.ReadFile("testdata/" + name)
	if err == nil {
		err = json.Unmarshal(text, &cases)
	}
	if err != nil || len(cases) == 0 {
		t.Fatalf("no vectors in %s: %v", name, err)
	}
	return cases
}
