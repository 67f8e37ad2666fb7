package mdufolder_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/mdufolder"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var errBroken = errors.New("broken on purpose")

// broken fails as a committer and as a writer.
type broken struct{}

func (broken) Commit([]*kzg.Blob) ([]kzg.Commitment, error) { return nil, errBroken }
func (broken) Write([]byte) (int, error)                    { return 0, errBroken }

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// folder is an encoded file that a test may damage.
type folder struct {
	t    testing.TB
	dir  string
	data []byte
	cid  piece.CID
}

func encode(t testing.TB, data []byte) folder {
	t.Helper()
	f := folder{t: t, dir: filepath.Join(t.TempDir(), "out"), data: data}
	var err error
	f.cid, err = mdufolder.Encode(t.Context(), msm.New(), bytes.NewReader(data), f.dir, mdu.Slots)
	require.NoError(t, err)
	return f
}

func (f folder) shard(slot int) string {
	return filepath.Join(f.dir, "mdu-000000", fmt.Sprintf("shard-%02d", slot))
}

func (f folder) edit(path string, change func([]byte) []byte) {
	data, err := os.ReadFile(path)
	require.NoError(f.t, err)
	require.NoError(f.t, os.WriteFile(path, change(data), 0o600))
}

func (f folder) replace(name, old, changed string) {
	f.edit(filepath.Join(f.dir, name), func(text []byte) []byte {
		require.Contains(f.t, string(text), old)
		return []byte(strings.Replace(string(text), old, changed, 1))
	})
}

func (f folder) flip(slot, row int) {
	f.edit(f.shard(slot), func(data []byte) []byte { data[row*kzg.BlobSize+31] ^= 1; return data })
}

func (f folder) remove(slots ...int) {
	for _, slot := range slots {
		require.NoError(f.t, os.Remove(f.shard(slot)))
	}
}

func slotsOf(report mdufolder.Report) []int {
	var slots []int
	for _, fault := range report.Faults {
		slots = append(slots, int(fault.Slot))
	}
	return slots
}

// decode requires the original bytes, and returns the slots found bad.
func (f folder) decode(c kzg.Committer) []int {
	f.t.Helper()
	var out bytes.Buffer
	report, err := mdufolder.Decode(f.t.Context(), c, f.dir, &out)
	require.NoError(f.t, err)
	require.Equal(f.t, f.cid, report.CID)
	require.True(f.t, bytes.Equal(f.data, out.Bytes()))
	return slotsOf(report)
}

func (f folder) verify() []int {
	f.t.Helper()
	report, err := mdufolder.Verify(f.t.Context(), msm.New(), f.dir)
	require.NoError(f.t, err)
	return slotsOf(report)
}

func TestFilesComeBackExactly(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	files := map[string][]byte{"zeros": make([]byte, mdu.UserBytes+1), "ones": bytes.Repeat([]byte{0xff}, mdu.RowUserBytes+1)}
	for _, size := range []int{0, 1, 64, 65, 127, 128, mdu.BlobUserBytes - 1, mdu.BlobUserBytes + 1, mdu.RowUserBytes - 1} {
		files[fmt.Sprint(size)] = random(size)
	}
	// Long files are mostly zeros, which cost no MSM.
	for _, size := range []int{mdu.UserBytes / 2, mdu.UserBytes/2 + 1, mdu.UserBytes - 1, mdu.UserBytes, mdu.UserBytes + 1, 7*mdu.UserBytes - 5} {
		data := make([]byte, size)
		for at := size - 1; at >= 0; at -= mdu.UserBytes - 1000 {
			data[at] = byte(at) | 1
		}
		files[fmt.Sprint(size)] = data
	}
	for name, data := range files {
		t.Run(name, func(t *testing.T) {
			f := encode(t, data)
			want, err := piece.Sum(bytes.NewReader(data))
			require.NoError(t, err)
			require.Equal(t, want, f.cid)

			cid, roots, err := mdufolder.ReadRoots(f.dir)
			require.NoError(t, err)
			require.Equal(t, want, cid)
			require.Len(t, roots, int(mdu.Count(cid.Size)))
			require.Empty(t, f.verify())

			// Neither healthy nor missing shards call for curve arithmetic.
			require.Empty(t, f.decode(broken{}))
			f.remove(0, 1, 5, 7)
			require.Equal(t, []int{0, 1, 5, 7}, f.decode(broken{}))
		})
	}
}

func TestBadShardsAreNamedAndWorkedAround(t *testing.T) {
	f := encode(t, random(mdu.RowUserBytes+1))
	f.flip(2, 0)
	f.edit(f.shard(6), func(data []byte) []byte { return data[1:] })
	f.flip(8, 0)
	f.edit(f.shard(10), func(data []byte) []byte { return bytes.Repeat([]byte{0xff}, len(data)) })
	require.Equal(t, []int{2, 6, 8, 10}, f.verify())
	require.Equal(t, []int{2, 6, 8, 10}, f.decode(msm.New()))

	f.remove(0)
	require.NoError(t, syscall.Mkfifo(f.shard(0), 0o600))
	require.Equal(t, []int{0, 2, 6, 8, 10}, f.verify())
	var out bytes.Buffer
	_, err := mdufolder.Decode(t.Context(), msm.New(), f.dir, &out)
	require.ErrorIs(t, err, mdufolder.ErrTooFewShards)
	require.ErrorContains(t, err, "shard-00, shard-02, shard-06, shard-08, shard-10")
	require.Zero(t, out.Len())
}

func TestDamageInDifferentRowsDoesNotAddUp(t *testing.T) {
	f := encode(t, random(mdu.RowUserBytes+1))
	for slot := range mdu.Slots {
		f.flip(slot, slot%3)
	}
	require.Len(t, f.verify(), mdu.Slots)
	require.Subset(t, f.decode(msm.New()), []int{0, 1, 2, 3, 4, 5, 6, 7})
}

func TestBadManifestsAndHeaders(t *testing.T) {
	const manifest, header = "manifest.json", "mdu-000000/header.json"
	resize := func(size uint64) func(folder) {
		return func(f folder) { f.replace(manifest, f.cid.String(), piece.CID{Root: f.cid.Root, Size: size}.String()) }
	}
	for cause, damage := range map[string]func(folder){
		"has no manifest.json":            func(f folder) { require.NoError(f.t, os.Remove(filepath.Join(f.dir, manifest))) },
		"out: no such file":               func(f folder) { require.NoError(f.t, os.RemoveAll(f.dir)) },
		"has version 2":                   func(f folder) { f.replace(manifest, `"version": 1`, `"version": 2`) },
		"version cannot be a JSON string": func(f folder) { f.replace(header, `"version": 1`, `"version": "1"`) },
		"v1 CID":                          func(f folder) { f.replace(manifest, f.cid.String(), f.cid.V1()) },
		"invalid piece CID":               func(f folder) { f.replace(manifest, "bafk", "") },
		"past the size":                   resize(999),
		"mdu-000001/header.json":          resize(piece.MaxSize),
		"do not make up the CID":          func(f folder) { f.replace(header, piece.Zero(mdu.BlobHeight).String(), piece.Node{}.String()) },
		"not valid JSON: line 4":          func(f folder) { require.NoError(f.t, os.Truncate(filepath.Join(f.dir, header), 100)) },
		"over the limit":                  func(f folder) { require.NoError(f.t, os.Truncate(filepath.Join(f.dir, header), 1<<30)) },
	} {
		t.Run(cause, func(t *testing.T) {
			f := encode(t, random(1000))
			damage(f)
			_, err := mdufolder.Verify(t.Context(), msm.New(), f.dir)
			require.ErrorContains(t, err, cause)
			_, err = mdufolder.Decode(t.Context(), msm.New(), f.dir, broken{})
			require.ErrorContains(t, err, cause)
		})
	}
}

func TestJSONAsEditorsSaveIt(t *testing.T) {
	f := encode(t, random(10))
	f.edit(filepath.Join(f.dir, "manifest.json"), func(text []byte) []byte {
		return append([]byte("\uFEFF"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...)
	})
	f.edit(filepath.Join(f.dir, "mdu-000000", "header.json"), func(text []byte) []byte {
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(text)
		require.NoError(t, err)
		return text
	})
	require.Empty(t, f.verify())
}

func TestAFailedEncodeLeavesNothing(t *testing.T) {
	cutShort := func(err error) io.Reader {
		return io.MultiReader(bytes.NewReader(make([]byte, 2*mdu.UserBytes+1)), iotest.ErrReader(err))
	}
	stalled, feed := io.Pipe()
	defer feed.Close()
	cancelled, cancel := context.WithCancel(t.Context())
	go func() {
		_, _ = feed.Write(make([]byte, mdu.UserBytes+1))
		cancel()
	}()

	for _, c := range []struct {
		ctx   context.Context
		input io.Reader
		want  error
	}{
		{cancelled, stalled, context.Canceled},
		{t.Context(), cutShort(io.ErrUnexpectedEOF), io.ErrUnexpectedEOF},
		{t.Context(), strings.NewReader("needs a commitment"), errBroken},
	} {
		parent := t.TempDir()
		_, err := mdufolder.Encode(c.ctx, broken{}, c.input, filepath.Join(parent, "a", "b"), mdu.Slots)
		require.ErrorIs(t, err, c.want)
		entries, err := os.ReadDir(parent)
		require.NoError(t, err)
		require.Empty(t, entries)
	}
}

func TestEncodeNeverOverwrites(t *testing.T) {
	f := encode(t, random(10))
	_, err := mdufolder.Encode(t.Context(), msm.New(), strings.NewReader("other"), f.dir, mdu.Slots)
	require.ErrorContains(t, err, "is not empty")
	_, err = mdufolder.Encode(t.Context(), msm.New(), strings.NewReader("other"), f.shard(0), mdu.Slots)
	require.ErrorContains(t, err, "not a directory")
	require.Empty(t, f.decode(broken{}))

	_, err = mdufolder.Encode(t.Context(), msm.New(), strings.NewReader("other"), t.TempDir(), mdu.Slots)
	require.NoError(t, err, "an empty folder will do")
}

func TestDecodeReportsAFailedWrite(t *testing.T) {
	_, err := mdufolder.Decode(t.Context(), msm.New(), encode(t, random(10)).dir, broken{})
	require.ErrorIs(t, err, errBroken)
}

func TestWideFolder(t *testing.T) {
	narrow := encode(t, random(mdu.RowUserBytes+1))
	wide := folder{t: t, dir: filepath.Join(t.TempDir(), "out"), data: narrow.data, cid: narrow.cid}
	_, err := mdufolder.Encode(t.Context(), msm.New(), bytes.NewReader(wide.data), wide.dir, 33)
	require.ErrorContains(t, err, "from 12 to 32")
	_, err = mdufolder.Encode(t.Context(), msm.New(), bytes.NewReader(wide.data), wide.dir, 20)
	require.NoError(t, err)
	for slot := range mdu.Slots {
		want, _ := os.ReadFile(narrow.shard(slot))
		got, err := os.ReadFile(wide.shard(slot))
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got))
	}
	wide.flip(12, 0)
	require.Equal(t, []int{12}, wide.verify())
	wide.remove(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
	require.Len(t, wide.decode(msm.New()), 12)

	wide.replace("manifest.json", `"slots": 20`, `"slots": 200`)
	_, err = mdufolder.Verify(t.Context(), msm.New(), wide.dir)
	require.ErrorContains(t, err, "not 200")
}
