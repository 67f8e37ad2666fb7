package folder

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// backups holds the versions of one private folder, unencrypted.
type backups struct {
	network
	t    *testing.T
	dir  string
	last *Base
}

func newBackups(t *testing.T, files map[string][]byte) *backups {
	return &backups{network: network{map[piece.CID][]byte{}, map[piece.CID]int{}}, t: t, dir: writeFiles(t, files)}
}

func (b *backups) path(name string) string { return filepath.Join(b.dir, name) }

func (b *backups) write(name string, data []byte) {
	require.NoError(b.t, os.MkdirAll(filepath.Dir(b.path(name)), 0o755))
	require.NoError(b.t, os.WriteFile(b.path(name), data, 0o644))
}

// save stores the directory on top of the last version.
func (b *backups) save() *Base {
	tree, err := Scan(b.t.Context(), b.dir, nil)
	require.NoError(b.t, err)
	archive, err := tree.ArchiveOn(b.last, Readers{1})
	require.NoError(b.t, err)
	data, err := io.ReadAll(io.NewSectionReader(archive, 0, archive.Size()))
	require.NoError(b.t, err)
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(b.t, err)
	m, err := ReadArchiveManifest(archive.Size(), func(at, n int64) ([]byte, error) { return data[at:][:n], nil })
	require.NoError(b.t, err)
	require.True(b.t, tree.Same(m))
	require.Equal(b.t, Readers{1}, m.Readers())
	b.deals[cid], b.last = data, &Base{m, cid, func(piece.CID) bool { return true }}
	return b.last
}

// exactly is describe with each entry's whole mode, and its time to a precision. It leaves out the top.
func exactly(t *testing.T, dir string, precision time.Duration) map[string]string {
	all := describe(t, dir)
	delete(all, "")
	for path, content := range all {
		info, err := os.Lstat(dir + path)
		require.NoError(t, err)
		cid, err := piece.Sum(strings.NewReader(content))
		require.NoError(t, err)
		all[path] = fmt.Sprint(info.Mode(), info.ModTime().Truncate(precision).UTC(), cid)
	}
	return all
}

// scratch is a path to restore to, which can be cleaned up whatever modes it gets.
func scratch(t *testing.T) string {
	parent := t.TempDir()
	t.Cleanup(func() { _ = exec.Command("chmod", "-R", "u+rwx", parent).Run() })
	return filepath.Join(parent, "out")
}

func untar(t *testing.T, data []byte) string {
	target := scratch(t)
	require.NoError(t, os.Mkdir(target, 0o700))
	tar := exec.Command("tar", "xp", "-C", target)
	tar.Stdin = bytes.NewReader(data)
	out, err := tar.CombinedOutput()
	require.NoError(t, err, string(out))
	return target
}

func TestPrivateFolderKeepsModesAndTimes(t *testing.T) {
	b := newBackups(t, map[string][]byte{"secret": {1}, "a/run": {2}, "a.b": nil, "shut/in/x": {3}, "shared/y": {4}})
	t.Cleanup(func() { _ = os.Chmod(b.path("shut"), 0o700) })
	require.NoError(t, os.Symlink("secret", b.path("link")))
	public := planOf(t, b.dir, Extended).CID
	for i, name := range []string{"secret", "a/run", "a.b", "a", "shut/in/x", "shut/in", "shut", "shared", "."} {
		require.NoError(t, os.Chtimes(b.path(name), time.Time{}, time.Unix(1e9+int64(i), 123_456_789)))
	}
	for name, mode := range map[string]fs.FileMode{
		"secret": 0o600, "a.b": 0o444, "shut": 0o500, "shared": 0o777 | fs.ModeSticky | fs.ModeSetgid, ".": 0o710,
	} {
		require.NoError(t, os.Chmod(b.path(name), mode))
	}
	require.Equal(t, public, planOf(t, b.dir, Extended).CID, "a public folder has neither")
	require.NoError(t, os.Chmod(b.path("a/run"), 0o750|fs.ModeSetuid))
	v := b.save()
	require.NoError(t, os.Chmod(b.path("a/run"), 0o750))

	for _, sub := range []string{"", "shut"} {
		target := scratch(t)
		require.NoError(t, v.Manifest.Sub(sub).Restore(t.Context(), target, v.Home, b.open))
		require.Equal(t, exactly(t, b.path(sub), 0), exactly(t, target, 0))
		want, wantErr := os.Stat(b.path(sub))
		got, err := os.Stat(target)
		require.NoError(t, errors.Join(wantErr, err))
		require.Equal(t, attributesOf(want), attributesOf(got))
	}
	require.Equal(t, exactly(t, b.dir, time.Second), exactly(t, untar(t, b.deals[v.Home]), time.Second))
	_, err := ParseManifest(v.Manifest.Bytes())
	require.ErrorIs(t, err, ErrInvalidManifest, "a public folder cannot set modes")
}

func TestTamperedAttributesAreRefused(t *testing.T) {
	m := newBackups(t, map[string][]byte{"f": {1}}).save().Manifest
	entry := bytes.Index(bodyOf(m), []byte("\x02\x01\x00f")) + 4
	for name, change := range map[string][2]int{
		"set-user-ID": {entry + 1, 0x08}, "set-group-ID": {entry + 1, 0x04}, "executable": {entry, 0x40},
		"nanoseconds": {entry + 13, 0x40}, "the top's mode": {1 + len(Readers{}) + 1, 0x80}, "version": {0, 4},
	} {
		body := bodyOf(m)
		body[change[0]] |= byte(change[1])
		_, err := parseManifest(sealed(body), privateVersion)
		require.ErrorIs(t, err, ErrInvalidManifest, name)
	}
}

func TestPrivateVersionHasOnlyWhatChanged(t *testing.T) {
	files := map[string][]byte{EarlierFolder: []byte("the user's own")}
	for i := range 30 {
		files[fmt.Sprint("d/f", i)] = randomBytes(i, 400_000)
	}
	b := newBackups(t, files)
	first := b.save()
	for night := range 3 {
		b.write(fmt.Sprint("d/f", night), []byte{byte(night)})
		b.write(fmt.Sprint("copy", night), files["d/f20"])
		require.NoError(t, os.Rename(b.path(fmt.Sprint("d/f", 10+night)), b.path(fmt.Sprint("moved", night))))
		require.NoError(t, os.Chmod(b.path("d/f21"), fs.FileMode(0o600+night)))
		v := b.save()
		require.Equal(t, []piece.CID{first.Home}, v.Manifest.Deals(), "the small archives between are not kept")
		require.EqualValues(t, spareRoom(0), v.Home.Size, "it fills one MDU, whatever it holds")

		target := scratch(t)
		require.NoError(t, v.Manifest.Restore(t.Context(), target, v.Home, b.open))
		require.Equal(t, exactly(t, b.dir, 0), exactly(t, target, 0))
		var whole bytes.Buffer
		require.NoError(t, v.Manifest.WriteTar(t.Context(), &whole, v.Home, b.open))
		require.Equal(t, exactly(t, b.dir, time.Second), exactly(t, untar(t, whole.Bytes()), time.Second))
		require.FileExists(t, filepath.Join(untar(t, b.deals[v.Home]), EarlierFolder+"_", first.Home.String()))
	}
	unchanged, _ := b.last.Manifest.Lookup("d/f25")
	b.deals[first.Home][unchanged.place.offset] ^= 1
	require.ErrorIs(t, b.last.Manifest.WriteTar(t.Context(), io.Discard, b.last.Home, b.open), ErrWrongContent)

	b.last.Usable = func(piece.CID) bool { return false }
	require.Empty(t, b.save().Manifest.Deals())
	for i := 13; i < 30; i++ {
		require.NoError(t, os.Remove(b.path(fmt.Sprint("d/f", i))))
	}
	require.Empty(t, b.save().Manifest.Deals(), "what fits in the MDU that is paid for anyway is stored again")
}

// The entries only claim their sizes, since laying an archive out reads nothing.
func TestYearsOfVersionsRestOnFewArchives(t *testing.T) {
	tree := &Tree{}
	var (
		base     *Base
		uploaded int64
	)
	const nights, size = 400, mdu.UserBytes - 1<<20
	for night := range nights {
		cid := piece.CID{Size: size, Root: piece.Node{byte(night), byte(night >> 8)}}
		tree.entries = append(tree.entries, Entry{Path: fmt.Sprintf("%04d", night), Kind: File, CID: cid})
		tree.sources = append(tree.sources, Source{})
		a, err := tree.ArchiveOn(base, Readers{})
		require.NoError(t, err)
		require.LessOrEqual(t, len(a.Manifest.Deals()), MaxEarlierArchives)
		cid.Size, uploaded = uint64(a.Size()), uploaded+a.Size()
		base = &Base{a.Manifest, cid, func(piece.CID) bool { return true }}
	}
	require.Less(t, uploaded, int64(5*nights*size))
}

func TestChangeThatKeepsSizeAndTimeIsNoticed(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{"mapped": randomBytes(1, 100_000), "other": {1}})
	tree, err := Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	path := filepath.Join(dir, "mapped")
	require.NoError(t, os.WriteFile(path, randomBytes(2, 100_000), 0o644))
	require.NoError(t, os.Chtimes(path, time.Time{}, tree.entries[0].Modified))
	archive, err := tree.Archive()
	require.NoError(t, err)
	_, err = io.Copy(io.Discard, io.NewSectionReader(archive, 0, archive.Size()))
	require.ErrorIs(t, err, ErrChanged)
	require.Equal(t, 1, tree.DropChanged(err))
	require.Equal(t, []Failure{{"mapped", ErrChanged}}, tree.Failed)
}

func TestScanSkipsWhatFails(t *testing.T) {
	files := map[string][]byte{"a": {1}, "gone/x": {2}, "out/x": {3}, "swapped": {4}, "z-grows": {5}, "z-later": {6}, "zz": {7}}
	outside := filepath.Join(writeFiles(t, map[string][]byte{"key": {9}}), "key")
	scan := func(skip bool) (string, *Tree, error) {
		dir := writeFiles(t, files)
		// Each path is offered to Exclude just before it is looked at, and files are read after the last.
		tree, err := ScanWith(t.Context(), dir, ScanOptions{SkipErrors: skip, Exclude: func(path string, isDir bool) bool {
			switch swapped := filepath.Join(dir, "swapped"); path {
			case "gone":
				require.NoError(t, os.RemoveAll(filepath.Join(dir, path)))
			case "zz":
				require.NoError(t, errors.Join(os.Remove(swapped), os.Symlink(outside, swapped)))
			}
			return path == "out" && isDir
		}})
		return dir, tree, err
	}
	_, _, err := scan(false)
	require.ErrorIs(t, err, ErrUnreadable)
	dir, tree, err := scan(true)
	require.NoError(t, err)

	require.NoError(t, os.WriteFile(filepath.Join(dir, "z-grows"), []byte("longer"), 0o644))
	require.Equal(t, 1, tree.DropChanged(nil))
	require.NoError(t, os.Remove(filepath.Join(dir, "z-later")), "by now there is a copy of it")
	var failed []string
	for _, failure := range tree.Failed {
		failed = append(failed, failure.Path)
	}
	require.Equal(t, []string{"gone", "swapped", "z-grows"}, failed)
	plan, err := tree.Plan(Extended)
	require.NoError(t, err)
	n, m := store(t, plan)
	target := t.TempDir()
	require.NoError(t, m.Restore(t.Context(), target, plan.Home().CID, n.open))
	require.Equal(t, []string{"", "/a", "/z-later", "/zz"}, slices.Sorted(maps.Keys(describe(t, target))))
}

// mutate changes one path to a file, a folder, a link or nothing, whatever it was.
func (b *backups) mutate(random *rand.Rand) {
	var names []string
	for range 1 + random.IntN(3) {
		names = append(names, []string{"a", "a.b", "c"}[random.IntN(3)])
		if info, err := os.Lstat(b.path(filepath.Join(names...))); err == nil && !info.IsDir() {
			break
		}
	}
	name := filepath.Join(names...)
	if info, err := os.Lstat(b.path(name)); err == nil && info.Mode().IsRegular() && random.IntN(3) == 0 {
		require.NoError(b.t, os.Chmod(b.path(name), []fs.FileMode{0o600, 0o755, 0o444}[random.IntN(3)]))
		return
	}
	require.NoError(b.t, errors.Join(os.RemoveAll(b.path(name)), os.MkdirAll(filepath.Dir(b.path(name)), 0o755)))
	switch random.IntN(6) {
	case 0:
	case 1:
		require.NoError(b.t, os.Symlink([]string{"..", "/", "c"}[random.IntN(3)], b.path(name)))
	case 2:
		require.NoError(b.t, os.Mkdir(b.path(name), 0o750))
	default:
		b.write(name, randomBytes(random.IntN(4), 700*random.IntN(3)))
	}
}
