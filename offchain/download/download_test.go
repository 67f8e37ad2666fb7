package download

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var errDead = errors.New("the providers are dead")

// file is a copy that fails at the byte at end. It has no use for a folder's methods.
type file struct {
	stored
	data []byte
	end  int64
	// fetched counts the bytes that it has been asked for.
	fetched int64
}

func newFile(end int64) *file { return &file{data: bytes.Repeat([]byte("0123456789"), 100), end: end} }

func (f *file) CID() piece.CID                                     { return piece.CID{Size: uint64(len(f.data))} }
func (f *file) Size() int64                                        { return int64(len(f.data)) }
func (f *file) Manifest(context.Context) (*folder.Manifest, error) { return nil, nil }

func (f *file) NewReader(_ context.Context, offset, length int64, _ int) io.ReadCloser {
	f.fetched += length
	if offset+length <= f.end {
		return io.NopCloser(bytes.NewReader(f.data[offset : offset+length]))
	}
	return io.NopCloser(io.MultiReader(bytes.NewReader(f.data[offset:f.end]), iotest.ErrReader(errDead)))
}

func (f *file) Matching(_ context.Context, kept io.ReaderAt, offset, size int64) (matched int64, _ error) {
	got, err := io.ReadAll(io.NewSectionReader(kept, 0, size))
	for matched < size && got[matched] == f.data[offset+matched] {
		matched++
	}
	return matched, err
}

// get tries each copy in turn, as a search does.
func get(t *testing.T, request Request, copies ...*file) (_ Result, err error) {
	d := newDownload(nil, request)
	for _, f := range copies {
		err = d.from(t.Context(), f)
	}
	return d.result, d.finish(err)
}

func TestTheNextCopyCarriesOn(t *testing.T) {
	var out bytes.Buffer
	second := newFile(1000)
	result, err := get(t, Request{Stream: &out, Range: &Range{100, 5000}}, newFile(300), second)
	require.NoError(t, err)
	require.Equal(t, second.data[100:], out.Bytes())
	require.Equal(t, []int64{1000, 900, 700}, []int64{result.Size, result.Length, second.fetched})
}

func TestAnInterruptedDownloadLeavesNoFileAndResumes(t *testing.T) {
	dir := t.TempDir()
	request := Request{Path: filepath.Join(dir, "file"), PartialDir: t.TempDir()}
	first := newFile(600)
	first.data[400] = 'x' // What was kept is not believed.
	_, err := get(t, request, first)
	require.ErrorIs(t, err, errDead)
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)

	whole := newFile(1000)
	_, err = get(t, request, whole)
	require.NoError(t, err)
	got, err := os.ReadFile(request.Path)
	require.NoError(t, err)
	require.Equal(t, whole.data, got)
	require.EqualValues(t, 600, whole.fetched)
}

func TestRequestsThatDoNotSuitAFile(t *testing.T) {
	result, err := get(t, Request{Stream: io.Discard, Range: &Range{Offset: 1001}}, newFile(1000))
	require.ErrorIs(t, err, ErrBeyondEnd)
	require.EqualValues(t, 1000, result.Size)
	_, err = get(t, Request{}, newFile(1000))
	require.ErrorIs(t, err, ErrNoPath)
}
