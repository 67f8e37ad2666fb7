package read

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// content is a file of a few MDUs, and their roots.
type content struct {
	data  []byte
	cid   piece.CID
	roots []mdu.Roots
}

var theFile = sync.OnceValue(func() (c content) {
	c.data = make([]byte, 2*mdu.UserBytes+2*mdu.RowUserBytes+77)
	_, _ = rand.NewChaCha8([32]byte{}).Read(c.data)
	c.cid, _ = piece.Sum(bytes.NewReader(c.data))
	m := new(mdu.MDU)
	for part := range slices.Chunk(c.data, mdu.UserBytes) {
		if err := m.EncodeData(part, &m.Header.BlobRoots); err != nil {
			panic(err)
		}
		c.roots = append(c.roots, m.Header.Roots())
	}
	return c
})

// fetch is a read of one deal's providers.
type fetch struct {
	context.Context
	deal     types.DealID
	endpoint string
	// offset is in the file.
	offset, length int
}

var errDead = &transfer.UnavailableError{What: "all are dead"}

// world is a chain that has deals of one file, and their providers.
type world struct {
	content
	Opener
	deals []types.Deal
	// endpoint is where every provider is now.
	endpoint string
	// meddle may delay or fail a fetch.
	meddle func(fetch) error
	// windowErr fails the query for roots.
	windowErr func() error
	// headers and windows count what has been asked for.
	headers, windows atomic.Int64
}

// inWorld runs a test in a bubble, which fails if any goroutine outlives it.
func inWorld(t *testing.T, test func(*testing.T, *world)) {
	c := theFile()
	synctest.Test(t, func(t *testing.T) {
		w := &world{content: c, endpoint: "here", meddle: func(fetch) error { return nil }}
		w.windowErr = func() error { return nil }
		w.Opener = Opener{Chain: w, NewFetcher: func(id types.DealID, sources []transfer.Source) Fetcher {
			return providers{w, id, sources[0].Endpoint}
		}}
		w.addDeal(c.cid.Size)
		test(t, w)
	})
}

func (w *world) addDeal(size uint64) {
	w.deals = append(w.deals, types.Deal{Id: types.DealID(len(w.deals) + 1), Status: types.DealActive, FileSize: size})
}

func (w *world) open(t *testing.T) *File {
	file, err := w.Open(t.Context(), w.cid.Name())
	require.NoError(t, err)
	return file
}

func (w *world) readSome(t *testing.T, file *File) error {
	got := make([]byte, 100)
	_, err := file.ReadAt(t.Context(), got, mdu.UserBytes-50)
	require.True(t, err != nil || bytes.Equal(got, w.data[mdu.UserBytes-50:][:100]))
	return err
}

func (w *world) Deals(_ context.Context, _, cid string) ([]types.Deal, error) {
	name, err := piece.ParseName(cid)
	isOthers := func(d types.Deal) bool { return !name.Matches(piece.CID{Root: w.cid.Root, Size: d.FileSize}) }
	return slices.DeleteFunc(slices.Clone(w.deals), isOthers), err
}

func (w *world) Window(_ context.Context, _ types.DealID, index uint64) (*types.QueryWindowResponse, error) {
	w.windows.Add(1)
	var (
		response types.QueryWindowResponse
		pieces   []piece.Node
	)
	for _, roots := range w.roots {
		pieces = append(pieces, roots.Piece)
		response.Mdus = append(response.Mdus, types.MDU{CommitmentsRoot: roots.Commitments[:], PieceRoot: roots.Piece[:]})
	}
	for _, node := range mdu.WindowPath(uint64(len(pieces)), index, pieces, nil) {
		response.Path = append(response.Path, node[:])
	}
	return &response, w.windowErr()
}

func (w *world) AllRoots(context.Context, types.DealID) ([]mdu.Roots, error) { return w.roots, nil }

func (w *world) Sources(context.Context, *types.Deal, ...types.ProviderEndpoint) ([]transfer.Source, error) {
	return slices.Repeat([]transfer.Source{{Endpoint: w.endpoint}}, mdu.Slots), nil
}

// providers are those of one deal, at one endpoint.
type providers struct {
	*world
	deal types.DealID
	at   string
}

func (p providers) HeaderFrom(context.Context, uint64, mdu.Roots, mdu.Slot) (*mdu.Header, error) {
	p.headers.Add(1)
	return new(mdu.Header), nil
}

func (p providers) Read(ctx context.Context, index uint64, _ *mdu.Header, _ int, dst []byte, offset int) error {
	offset += int(index) * mdu.UserBytes
	err := p.meddle(fetch{ctx, p.deal, p.at, offset, len(dst)})
	if err == nil {
		copy(dst, p.data[offset:])
	}
	return err
}

func (p providers) Contradiction(_ context.Context, index uint64, _ *mdu.Header, first, _ int) (*kzg.Blob, int) {
	if index != 0 {
		return nil, 0
	}
	return new(kzg.Blob), first * mdu.DataSlots
}

func (p providers) Faults() []transfer.Fault { return nil }

func TestRanges(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		// Parts are done in another order than they are begun in.
		w.meddle = func(f fetch) error {
			retry.Pause(f, time.Duration(f.offset/mdu.RowUserBytes*7%5)*time.Second)
			return nil
		}
		file, size, random := w.open(t), len(w.data), rand.New(rand.NewPCG(3, 4))
		ranges := [][2]int{{0, 0}, {size, 5}, {size - 1, 5}, {mdu.UserBytes - 1, 2}, {0, size}}
		for range 25 {
			ranges = append(ranges, [2]int{random.IntN(size), random.IntN(3 * mdu.RowUserBytes)})
		}
		var readers sync.WaitGroup
		for i, r := range ranges {
			readers.Go(func() {
				reader := file.NewReader(t.Context(), int64(r[0]), int64(r[1]), i%7*mdu.RowUserBytes*3/2)
				defer reader.Close()
				var got bytes.Buffer
				_, err := io.Copy(&got, []io.Reader{reader, iotest.HalfReader(reader)}[i%2])
				assert.NoError(t, err)
				assert.True(t, bytes.Equal(got.Bytes(), w.data[r[0]:min(r[0]+r[1], size)]), "range %v", r)
			})
		}
		readers.Wait()
		require.EqualValues(t, 1, w.windows.Load())
		require.EqualValues(t, len(w.roots), w.headers.Load())

		tail := make([]byte, 10)
		n, err := file.ReadAt(t.Context(), tail, int64(size-4))
		require.ErrorIs(t, err, io.EOF)
		require.Equal(t, w.data[size-4:], tail[:n])
		for _, r := range [][2]int64{{-1, 1}, {0, -1}, {int64(size) + 1, 1}} {
			_, err := file.NewReader(t.Context(), r[0], r[1], 0).Read(tail)
			require.ErrorContains(t, err, "cannot read")
		}
	})
}

func TestAReaderFetchesOnlyItsReadAheadAndStopsWhenClosed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var asked, running atomic.Int64
		w.meddle = func(f fetch) error {
			asked.Add(int64(f.length))
			running.Add(1)
			defer running.Add(-1)
			if f.offset > 0 {
				<-f.Done()
			}
			return f.Err()
		}
		reader := w.open(t).NewReader(t.Context(), 0, int64(len(w.data)), 4*MinAhead)
		synctest.Wait()
		require.Zero(t, asked.Load())
		_, err := reader.Read(make([]byte, 1))
		require.NoError(t, err)
		synctest.Wait()
		require.EqualValues(t, 4*MinAhead, asked.Load())

		require.NoError(t, reader.Close())
		require.Zero(t, running.Load())
		_, err = reader.Read(make([]byte, 1))
		require.ErrorIs(t, err, fs.ErrClosed)
	})
}

func TestAReaderThatFailsHasGivenARightBeginning(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.meddle = func(f fetch) error {
			if f.offset == 3*MinAhead {
				return errDead
			}
			return nil
		}
		var got bytes.Buffer
		_, err := w.open(t).NewReader(t.Context(), 0, int64(len(w.data)), 4*MinAhead).WriteTo(&got)
		require.ErrorIs(t, err, fault.ErrUnavailable)
		require.True(t, bytes.Equal(w.data[:3*MinAhead], got.Bytes()))
	})
}

func TestAReadEndsWithItsContextAndBlamesNoDeal(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.addDeal(w.cid.Size)
		w.meddle = func(f fetch) error {
			assert.EqualValues(t, 1, f.deal)
			<-f.Done()
			return errDead
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := w.open(t).ReadAt(ctx, make([]byte, 1), 0)
		require.Equal(t, context.DeadlineExceeded, err)
	})
}

func TestAFileTurnsToADealMadeSinceItWasOpenedAndKeepsToIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var asked []types.DealID
		w.meddle = func(f fetch) error {
			if asked = append(asked, f.deal); f.deal == 1 {
				return errDead
			}
			return nil
		}
		file := w.open(t)
		require.ErrorIs(t, w.readSome(t, file), fault.ErrUnavailable)
		w.addDeal(w.cid.Size)
		require.NoError(t, w.readSome(t, file))
		require.Equal(t, []types.DealID{1, 1, 2, 2}, asked)
	})
}

func TestAFileFollowsProvidersThatMoveUntilItsDealEnds(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.meddle = func(f fetch) error {
			if f.endpoint != w.endpoint {
				return errDead
			}
			return nil
		}
		file := w.open(t)
		require.NoError(t, w.readSome(t, file))
		w.endpoint = "there"
		require.NoError(t, w.readSome(t, file))

		w.endpoint, w.deals[0].Status = "gone", types.DealExpired
		err := w.readSome(t, file)
		require.ErrorIs(t, err, fault.ErrNotFound)
		require.NotErrorIs(t, err, fault.ErrUnavailable)
	})
}

func TestADownloadOutlastsARestartOfTheNode(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		readDuring := func(file *File, outage time.Duration) (time.Duration, error) {
			began := time.Now()
			w.windowErr = func() error {
				if time.Since(began) < outage {
					return chain.ErrUnreachable
				}
				return nil
			}
			// It is as if the download had gone on to another window.
			file.current()[0].windows.Purge()
			err := w.readSome(t, file)
			return time.Since(began), err
		}
		file := w.open(t)
		took, err := readDuring(file, time.Hour)
		require.ErrorIs(t, err, chain.ErrUnreachable)
		require.Zero(t, took, "it had not begun")

		for _, outage := range []time.Duration{0, chainview.NodeOutage - time.Second} {
			_, err = readDuring(file, outage)
			require.NoError(t, err)
		}
		took, err = readDuring(file, time.Hour)
		require.ErrorIs(t, err, chain.ErrUnreachable)
		require.Equal(t, chainview.NodeOutage, took)
	})
}

func TestTheNodesRootsAreCheckedAgainstTheCID(t *testing.T) {
	// The second node has yet to be upgraded.
	for _, answer := range []error{nil, sdkerrors.ErrUnknownRequest} {
		inWorld(t, func(t *testing.T, w *world) {
			w.windowErr = func() error { return answer }
			require.NoError(t, w.readSome(t, w.open(t)))
			w.roots = slices.Clone(w.roots)
			w.roots[2].Piece[0]++
			require.ErrorIs(t, w.readSome(t, w.open(t)), mdu.ErrWrongCID)
		})
	}
}

func TestABlobThatContradictsItsRootIsNamed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.meddle = func(fetch) error { return transfer.ErrInconsistent }
		w.Mismatch = func(id types.DealID, index uint64, blob int) error {
			return fmt.Errorf("deal %d, MDU %d, blob %d: %w", id, index, blob, transfer.ErrInconsistent)
		}
		require.ErrorContains(t, w.readSome(t, w.open(t)), fmt.Sprintf("deal 1, MDU 0, blob %d:", mdu.Blobs-mdu.DataSlots))
	})
}

func TestAV1CIDTakesTheOnlySizeThatIsWhole(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		v1, err := piece.ParseName(w.cid.V1())
		require.NoError(t, err)
		w.addDeal(w.cid.Size - 10)
		w.meddle = func(f fetch) error {
			if f.deal == 2 {
				return transfer.ErrInconsistent
			}
			return nil
		}
		file, err := w.Open(t.Context(), v1)
		require.NoError(t, err)
		require.Equal(t, w.cid, file.CID())

		w.addDeal(w.cid.Size + 1)
		_, err = w.Open(t.Context(), v1)
		require.ErrorIs(t, err, ErrAmbiguous)
	})
}

func TestWhatWasKeptIsCheckedByItsRoots(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.meddle = func(f fetch) error {
			assert.Less(t, f.offset, mdu.UserBytes, "a whole MDU was fetched")
			return nil
		}
		for _, offset := range []int{0, 5000} {
			kept := slices.Clone(w.data[offset:])
			for _, mdus := range []int{2, 1, 0} {
				got, err := w.open(t).Matching(t.Context(), bytes.NewReader(kept), int64(offset), int64(len(kept)))
				require.NoError(t, err)
				require.EqualValues(t, max(mdus*mdu.UserBytes-offset, 0), got)
				kept[max(mdus-1, 0)*mdu.UserBytes+100]++
			}
		}
	})
}
