package aggregatecmd

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
)

func run(t *testing.T, args ...string) (string, error) {
	t.Helper()
	root := &cobra.Command{
		Use: "nilchaind", SilenceUsage: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Name() == "verify" {
				return nil // it may need the home's node
			}
			return errors.New("the home was opened")
		},
	}
	root.AddCommand(Commands()...)
	var out bytes.Buffer
	root.SetOut(&out)
	root.SetErr(io.Discard)
	root.SetArgs(append([]string{"aggregate"}, args...))
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

func runJSON[T listing | verdict](t *testing.T, args ...string) (result T) {
	t.Helper()
	out, err := run(t, append(args, "--output", "json")...)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal([]byte(out), &result))
	return result
}

// writeInput writes a file named after its seed, as the vectors define it.
func writeInput(t *testing.T, seed string, size int) string {
	t.Helper()
	var data []byte
	for counter := uint64(0); len(data) < size; counter++ {
		block := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(seed), counter))
		data = append(data, block[:]...)
	}
	require.NoError(t, os.WriteFile(seed, data[:size], 0o644))
	return seed
}

func TestBuildMatchesTheVector(t *testing.T) {
	text, err := os.ReadFile("../../../../x/nilstore/crypto/aggregate/testdata/aggregate.json")
	require.NoError(t, err)
	var want struct {
		CID      string
		Segments []struct {
			CID, Seed string
			Size      int
			Offset    uint64
		}
	}
	require.NoError(t, json.Unmarshal(text, &want))
	t.Chdir(t.TempDir())
	args := []string{"build", "--size", "8388608", "--keep-order", "--out", "out"}
	for _, s := range want.Segments {
		args = append(args, writeInput(t, s.Seed, s.Size))
	}
	out, err := run(t, args...)
	require.NoError(t, err)
	require.Equal(t, want.CID+"\n", out)

	fromFolder, fromIndex := runJSON[listing](t, "ls", "out"), runJSON[listing](t, "ls", "out/deal.data")
	for _, got := range []listing{fromFolder, fromIndex} {
		require.Equal(t, want.CID, got.CID.String())
		require.Zero(t, got.Layout)
		require.Len(t, got.Segments, len(want.Segments))
		for i, s := range want.Segments {
			require.Equal(t, s.CID, got.Segments[i].CID.String())
			require.Equal(t, s.Offset, got.Segments[i].Offset)
			require.Equal(t, s.Seed, fromFolder.Segments[i].Name)
		}
	}
}

func TestExtensionsAndReceipts(t *testing.T) {
	t.Chdir(t.TempDir())
	args := []string{"build", "--size", "64 KiB", "--out", "out", "--unaligned", "--receipts"}
	for i := range 29 {
		args = append(args, writeInput(t, fmt.Sprint("file\x1b", i), 100+50*i))
	}
	_, err := run(t, args...)
	require.ErrorContains(t, err, "they fit with --size 65536 --index-entries auto")
	built := runJSON[listing](t, append(args, "--index-entries", "auto", "file\x1b0")...)
	require.Equal(t, aggregate.Layout{IndexEntries: 32, Unaligned: true}, built.Layout)
	require.Equal(t, built.Segments[0].Offset, built.Segments[29].Offset)
	require.Equal(t, built, runJSON[listing](t, "ls", "out"))
	fromIndex := runJSON[listing](t, "ls", "out/deal.data")
	require.Equal(t, built.Layout, fromIndex.Layout)
	require.Len(t, fromIndex.Segments, 29)
	out, err := run(t, "ls", "out")
	require.NoError(t, err)
	require.Contains(t, out, "file\uFFFD7")

	s := built.Segments[7]
	require.Equal(t, verdict{CID: s.CID, DealCID: built.CID, Offset: s.Offset, FileChecked: true},
		runJSON[verdict](t, "verify", "out/"+s.Receipt, "--file", s.Name))
	_, err = run(t, "verify", "out/"+s.Receipt, "--file", built.Segments[8].Name)
	require.ErrorContains(t, err, "the receipt is for")
	replaceIn(t, "out/"+s.Receipt, s.CID.String(), built.Segments[8].CID.String())
	_, err = run(t, "verify", "out/"+s.Receipt)
	require.ErrorContains(t, err, "its proof is not about")
}

func TestStandardProof(t *testing.T) {
	t.Chdir(t.TempDir())
	built := runJSON[listing](t, "build", writeInput(t, "a", 300), writeInput(t, "b", 5000), "--size", "64KiB", "--out", "out", "--receipts")
	s := built.Segments[0]
	proof, err := run(t, "prove", "out/"+s.Receipt)
	require.NoError(t, err)
	require.NotContains(t, proof, `"proof"`)
	for from, want := range map[string]string{
		"":                          "",
		`"subtree_proof":{"index":`: "the subtree does not lead",
		`"index_proof":{"index":`:   "the entry does not lead",
	} {
		require.NoError(t, os.WriteFile("proof.json", []byte(proof), 0o600))
		if from == "" {
			require.Equal(t, verdict{CID: s.CID, DealCID: built.CID, Offset: s.Offset, FileChecked: true}, runJSON[verdict](t, "verify", "proof.json", "--file", s.Name))
			continue
		}
		replaceIn(t, "proof.json", from, from+"1")
		_, err = run(t, "verify", "proof.json")
		require.ErrorContains(t, err, want)
	}
	runJSON[listing](t, "build", "b", "--size", "64KiB", "--out", "tight", "--receipts", "--unaligned")
	_, err = run(t, "prove", "tight/receipts/000000.json")
	require.ErrorContains(t, err, "the file is unaligned")
}

func replaceIn(t *testing.T, path, from, to string) {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	require.True(t, bytes.Contains(data, []byte(from)))
	require.NoError(t, os.WriteFile(path, []byte(strings.Replace(string(data), from, to, 1)), 0o644))
}

func TestLsNoticesDamage(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("text", []byte("some text"), 0o644))
	built := runJSON[listing](t, "build", "text", writeInput(t, "other", 100), "--size", "1016", "--out", "out")
	replaceIn(t, "out/aggregate.json", `"offset": 128`, `"offset": 256`)
	_, err := run(t, "ls", "out")
	require.ErrorContains(t, err, `"other" is not in the index`)

	replaceIn(t, "out/deal.data", "some", "SOME")
	_, err = run(t, "ls", "out")
	require.ErrorContains(t, err, "does not have the CID")
	left := runJSON[listing](t, "ls", "out/deal.data").Segments
	require.Len(t, left, 1)
	require.Equal(t, built.Segments[1].CID, left[0].CID)
	_, err = run(t, "ls", "text")
	require.ErrorIs(t, err, aggregate.ErrInvalidLayout)
}

func TestFailedBuildLeavesNothing(t *testing.T) {
	t.Chdir(t.TempDir())
	args := []string{"build", writeInput(t, "file", 3000), "--size", "8MiB", "--out", "out"}
	for cause, more := range map[string][]string{
		"they fit with --size 8192": {"--size", "4096"},
		"not a power of two from":   {"--size", "8MB"},
		"not 100":                   {"--index-entries", "100"},
		"neither a number":          {"--index-entries", "many"},
		"no such file":              {"missing"},
		"not a regular file":        {"."},
		"not an empty folder":       {"--out", "."},
		"required":                  {"--out", ""},
	} {
		_, err := run(t, slices.Concat(args, more)...)
		require.ErrorContains(t, err, cause)
		entries, err := os.ReadDir(".")
		require.NoError(t, err)
		require.Len(t, entries, 1)
	}
}
