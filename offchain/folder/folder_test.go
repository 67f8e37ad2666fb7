package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func randomBytes(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

func writeFiles(t testing.TB, files map[string][]byte) string {
	t.Helper()
	dir := t.TempDir()
	for name, data := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, data, 0o644))
	}
	return dir
}

func planOf(t testing.TB, dir string, format Format) *Plan {
	t.Helper()
	tree, err := Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(format)
	require.NoError(t, err)
	return plan
}

// network holds a plan's deals, and counts how often each is opened.
type network struct {
	deals map[piece.CID][]byte
	opens map[piece.CID]int
}

// store keeps the plan's deals, and reads the manifest back from its own.
func store(t *testing.T, plan *Plan) (network, *Manifest) {
	t.Helper()
	n := network{map[piece.CID][]byte{}, map[piece.CID]int{}}
	for _, deal := range plan.Deals {
		data := make([]byte, deal.CID.Size)
		_, err := io.ReadFull(deal.Reader(), data)
		require.NoError(t, err)
		cid, err := piece.Sum(bytes.NewReader(data))
		require.NoError(t, err)
		require.Equal(t, deal.CID, cid)
		n.deals[cid] = data
	}
	home := n.deals[plan.Home().CID]
	data := home[bytes.Index(home, []byte(magic)):][:plan.CID.Size]
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(t, err)
	require.Equal(t, plan.CID, cid)
	m, err := ParseManifest(data)
	require.NoError(t, err)
	return n, m
}

func (n network) open(_ context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
	n.opens[deal]++
	return io.NopCloser(bytes.NewReader(n.deals[deal][offset : offset+length])), nil
}

// describe returns all that a folder keeps of a directory.
func describe(t *testing.T, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	require.NoError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		require.NoError(t, err)
		var content string
		if info.Mode().IsRegular() {
			data, err := os.ReadFile(path)
			require.NoError(t, err)
			content = string(data)
		} else if !info.IsDir() {
			content, err = os.Readlink(path)
		}
		all[path[len(dir):]] = (info.Mode() & (fs.ModeType | 0o100)).String() + content
		return err
	}))
	return all
}

func roundTrip(t *testing.T, dir string, format Format) *Plan {
	t.Helper()
	plan := planOf(t, dir, format)
	n, m := store(t, plan)
	target := filepath.Join(t.TempDir(), "restored")
	require.NoError(t, m.Restore(t.Context(), target, plan.Home().CID, n.open))
	want, got := describe(t, dir), describe(t, target)
	require.Len(t, got, len(want))
	for path := range want {
		require.True(t, want[path] == got[path], "%q differs", path)
	}
	for _, opens := range n.opens {
		require.Equal(t, 1, opens)
	}
	return plan
}

func TestRoundTrip(t *testing.T) {
	files := map[string][]byte{
		"empty": nil, "a b/ c ": []byte("spaces"), "a b.txt": []byte("sorts within a b"), "ünï/日本語😀": []byte("text"),
		"twin/1": randomBytes(1, 5000), "twin/2": randomBytes(1, 5000), "zeros": make([]byte, 300), "fewer zeros": make([]byte, 299),
		"line\nbreak\\": []byte("odd"), "...": []byte("dots"), "mid": randomBytes(2, 700_000),
	}
	for i := range 150 {
		files[fmt.Sprintf("many/%d/%d", i%7, i)] = randomBytes(i, 1+i*i)
	}
	dir := writeFiles(t, files)
	if err := os.WriteFile(filepath.Join(dir, "latin\xe9\xff"), []byte("raw"), 0o644); !errors.Is(err, syscall.EILSEQ) {
		require.NoError(t, err)
	}
	require.NoError(t, os.MkdirAll(filepath.Join(dir, "hollow/inner"), 0o755))
	require.NoError(t, os.Chmod(filepath.Join(dir, "twin/2"), 0o755))
	require.NoError(t, os.Link(filepath.Join(dir, "mid"), filepath.Join(dir, "hard")))
	require.NoError(t, os.Symlink("../mid", filepath.Join(dir, "twin/link")))
	require.NoError(t, os.Symlink(".", filepath.Join(dir, "loop")))
	require.NoError(t, os.Symlink("/no/such/file", filepath.Join(dir, "dangling")))

	extended := roundTrip(t, dir, Extended)
	require.Equal(t, uint64(1), extended.MDUs())
	require.Equal(t, extended.CID, planOf(t, dir, Extended).CID)
	plain := roundTrip(t, dir, Plain)
	require.Equal(t, uint64(3), plain.MDUs())
	for _, deal := range plain.Deals {
		require.Zero(t, deal.Aggregate.Layout())
	}
}

func TestDuplicatesAreStoredOnce(t *testing.T) {
	data := randomBytes(1, 3<<20)
	plan := planOf(t, writeFiles(t, map[string][]byte{"a": data, "b": data, "c": data}), Extended)
	require.Equal(t, uint64(1), plan.MDUs())
	require.Equal(t, 2, plan.Home().Aggregate.Len())
	require.Equal(t, uint64(9<<20), plan.Manifest.Size())
}

func TestEmptyFolder(t *testing.T) {
	plan := roundTrip(t, t.TempDir(), Extended)
	require.Equal(t, plan.CID, plan.Home().CID)
}

func TestLargeFileIsItsOwnDeal(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{"large": randomBytes(1, LargeFileBytes+1), "small": {1}})
	plan := roundTrip(t, dir, Extended)
	require.Len(t, plan.Deals, 2)
	require.Equal(t, plan.Manifest.Entries()[0].CID, plan.Deals[0].CID)
}

func TestSpecialFilesAreReported(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o644))
	tree, err := Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	require.Equal(t, []string{"pipe"}, tree.Skipped)
	require.Empty(t, tree.entries)
	_, err = HashFiles(t.Context(), []string{filepath.Join(dir, "pipe")}, nil)
	require.ErrorContains(t, err, "not a regular file")
}

func TestFileChangesAfterScan(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{"a": []byte("before")})
	plan := planOf(t, dir, Extended)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "a"), []byte("and after"), 0o644))
	_, err := io.Copy(io.Discard, plan.Home().Reader())
	require.ErrorIs(t, err, ErrChanged)
}

func TestFailedRestoreLeavesNothing(t *testing.T) {
	plan := planOf(t, writeFiles(t, map[string][]byte{"d/a": randomBytes(1, 9000), "d/b": []byte("last")}), Extended)
	n, m := store(t, plan)
	home, lost := plan.Home().CID, errors.New("connection lost")
	// spoilLastByte ends each range with the given reader in its place.
	spoilLastByte := func(end func() io.Reader) RangeFunc {
		return func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
			r, err := n.open(ctx, deal, offset, length-1)
			return io.NopCloser(io.MultiReader(r, end())), err
		}
	}
	for want, open := range map[error]RangeFunc{
		ErrWrongContent:     spoilLastByte(func() io.Reader { return bytes.NewReader([]byte{0}) }),
		io.ErrUnexpectedEOF: spoilLastByte(func() io.Reader { return bytes.NewReader(nil) }),
		lost:                spoilLastByte(func() io.Reader { return iotest.ErrReader(lost) }),
	} {
		parent := t.TempDir()
		require.ErrorIs(t, m.Restore(t.Context(), filepath.Join(parent, "new"), home, open), want)
		require.ErrorIs(t, m.Restore(t.Context(), parent, home, open), want)
		require.Len(t, describe(t, parent), 1)
	}
	require.ErrorIs(t, m.Restore(t.Context(), t.TempDir(), plan.CID, n.open), ErrWrongContent)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, m.Restore(cancelled, t.TempDir(), home, n.open), context.Canceled)

	target := t.TempDir()
	require.NoError(t, m.Restore(t.Context(), target, home, n.open))
	require.ErrorContains(t, m.Restore(t.Context(), target, home, n.open), "not an empty folder")
	require.Len(t, describe(t, target), 4)
}

// Even entries that the parser would refuse cannot lead out of the target.
func TestRestoreStaysInsideItsTarget(t *testing.T) {
	parent := t.TempDir()
	for _, entries := range [][]Entry{
		{{Path: "../escaped", Kind: File}},
		{{Path: filepath.Join(parent, "escaped"), Kind: Dir}},
		{{Path: "up", Kind: Symlink, Target: ".."}, {Path: "up/escaped", Kind: File}},
		{{Path: "up", Kind: Symlink, Target: parent}, {Path: "up/escaped", Kind: Symlink, Target: "x"}},
	} {
		m := &Manifest{entries: entries}
		require.Error(t, m.Restore(t.Context(), filepath.Join(parent, "target"), piece.CID{}, nil))
		require.Len(t, describe(t, parent), 1)
	}
}
