package client_test

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// oneFile is a network that holds one file.
type oneFile struct {
	*network
	data []byte
	name piece.Name
	deal *types.Deal
}

func TestGet(t *testing.T) {
	s := oneFile{network: newNetwork(t, 12, chaintest.Config{}), data: content(t, mdu.UserBytes+2*mdu.RowUserBytes+77)}
	s.deal, s.name = s.putAndSettle(t, s.data), cidOf(t, s.data).Name()
	t.Run("ranges", s.testRanges)
	t.Run("fetches only what a range needs", s.testEconomy)
	t.Run("dead, hung and lying providers", s.testFourBad)
	t.Run("five shards gone", s.testFiveGone)
	t.Run("second deal", s.testSecondDeal)
	t.Run("what was kept is checked", s.testMatching)
	t.Run("v1 CID", s.testV1)
	t.Run("unknown and pending files", s.testMissing)
}

func (s oneFile) open(t *testing.T) *client.File {
	file, err := s.client(t, patient).Open(t.Context(), s.name)
	require.NoError(t, err)
	return file
}

func (s oneFile) testRanges(t *testing.T) {
	file, size := s.open(t), len(s.data)
	for _, r := range [][2]int{{size - 1, 5}, {mdu.UserBytes - 1, 2}, {mdu.RowUserBytes + 9, 3 * mdu.RowUserBytes}, {0, size}} {
		reader := file.NewReader(t.Context(), int64(r[0]), int64(r[1]), client.DefaultReadAhead)
		got, err := io.ReadAll(reader)
		require.NoError(t, err)
		require.True(t, bytes.Equal(got, s.data[r[0]:min(r[0]+r[1], size)]), "range %v", r)
		require.NoError(t, reader.Close())
	}
}

func (s oneFile) testEconomy(t *testing.T) {
	var asked atomic.Int64
	s.during(t, func(c call) {
		if strings.Contains(c.URL.Path, "/slots/") {
			first, last := 0, mdu.ShardSize-1
			_, _ = fmt.Sscanf(c.Header.Get("Range"), "bytes=%d-%d", &first, &last)
			asked.Add(int64(last + 1 - first))
		}
		c.pass()
	})
	// On a loaded machine an attempt may hedge, and so ask for more.
	least := func(offset, length int64, read int) int64 {
		fewest := int64(mdu.Blobs)
		for range 5 {
			asked.Store(0)
			reader := s.open(t).NewReader(t.Context(), offset, length, client.MinReadAhead)
			_, err := io.ReadFull(reader, make([]byte, read))
			require.NoError(t, err)
			reader.Close()
			fewest = min(fewest, asked.Load()/kzg.BlobSize)
		}
		return fewest
	}
	require.EqualValues(t, 1, least(3*mdu.RowUserBytes+5, 100, 100))
	require.EqualValues(t, 2, least(mdu.UserBytes-1, 2, 2))
	require.EqualValues(t, mdu.DataSlots, least(0, int64(len(s.data)), 1), "only the read-ahead")
}

func (s oneFile) testFourBad(t *testing.T) {
	bad := holders(s.deal, 0, 3, 6, 8)
	s.during(t, func(c call) {
		switch slices.Index(bad, c.provider) {
		case 0:
			c.drop()
		case 1:
			c.hang()
		case 2, 3:
			c.lie()
		default:
			c.pass()
		}
	})
	file := s.open(t)
	got := make([]byte, len(s.data))
	_, err := file.ReadAt(t.Context(), got, 0)
	require.NoError(t, err)
	require.True(t, bytes.Equal(s.data, got))
	for _, provider := range bad {
		require.Contains(t, fmt.Sprint(file.Faults()), provider)
	}
}

func (s oneFile) testFiveGone(t *testing.T) {
	gone := holders(s.deal, 1, 2, 7, 9, 11)
	s.during(t, func(c call) {
		if slices.Contains(gone, c.provider) {
			c.drop()
		}
		c.pass()
	})
	var got bytes.Buffer
	err := s.client(t, patient).Get(t.Context(), s.name, &got)
	require.ErrorIs(t, err, client.ErrUnavailable)
	require.Zero(t, got.Len())
	for _, provider := range gone {
		require.ErrorContains(t, err, provider)
	}
}

func (s oneFile) testSecondDeal(t *testing.T) {
	data := content(t, 100)
	first := s.putAndSettle(t, data)
	early, err := s.client(t, patient).Open(t.Context(), cidOf(t, data).Name())
	require.NoError(t, err)
	_, err = s.client(t, patient).Put(t.Context(), s.Signer(s.Accounts[1]), bytes.NewReader(data), 100, client.PutOptions{Term: time.Hour})
	require.NoError(t, err)
	s.during(t, func(c call) {
		if strings.HasPrefix(c.URL.Path, fmt.Sprintf("/v1/deals/%d/", first.Id)) {
			c.drop()
		}
		c.pass()
	})
	s.requireGet(t, early.CID().Name(), data)
	_, err = early.ReadAt(t.Context(), make([]byte, 100), 0)
	require.NoError(t, err, "a file opened earlier finds the new deal")

	mine, err := s.client(t, patient).DealsByOwner(t.Context(), s.Accounts[1].Address)
	require.NoError(t, err)
	require.Len(t, mine, 1)
}

// storeAs makes an active deal that has the data of one MDU and claims another size for it.
func (s oneFile) storeAs(t *testing.T, data []byte, size uint64) {
	m, cid := new(mdu.MDU), piece.CID{Root: cidOf(t, data).Root, Size: size}
	require.NoError(t, m.Encode(msm.New(), data))
	result, err := s.owner.Send(t.Context(), &types.MsgCreateDeal{Owner: s.owner.Address(), Cid: cid.String(), Epochs: 10, MaxPrice: types.Coin(math.NewInt(1 << 40))})
	require.NoError(t, err)
	var created types.MsgCreateDealResponse
	require.NoError(t, result.Response(0, &created))
	result, err = s.owner.Send(t.Context(), &types.MsgCommitMDU{Owner: s.owner.Address(), DealId: created.DealId, Roots: []types.MDURoots{types.NewMDURoots(m.Header.Roots())}})
	require.NoError(t, err)
	c, uploader := s.client(t, patient), transfer.NewClient(transfer.Options{AllowPrivate: true, StallTimeout: patient})
	defer uploader.Close()
	deals, err := c.DealsByCID(t.Context(), cid.Name())
	require.NoError(t, err)
	providers, err := c.Providers(t.Context(), &deals[0].Deal)
	require.NoError(t, err)
	for slot, p := range providers {
		id := transfer.ShardID{Deal: uint64(created.DealId), Slot: mdu.Slot(slot)}
		require.NoError(t, uploader.PutShard(t.Context(), p.Endpoint, id, result.Height, &m.Header, &m.Shards[slot]))
	}
	require.Eventually(t, func() bool {
		_, err := c.Open(t.Context(), cid.Name())
		return err == nil
	}, patient, 20*time.Millisecond)
}

func (s oneFile) testV1(t *testing.T) {
	data := content(t, 1000)
	v1, err := piece.ParseName(cidOf(t, data).V1())
	require.NoError(t, err)
	s.storeAs(t, data, 900)
	require.ErrorContains(t, s.client(t, patient).Get(t.Context(), v1, io.Discard), "data beyond its size")

	s.put(t, data)
	s.requireGet(t, v1, data)

	s.put(t, append(data, 0))
	require.ErrorContains(t, s.client(t, patient).Get(t.Context(), v1, io.Discard), "more than one size")
}

func (s oneFile) testMissing(t *testing.T) {
	data := content(t, 5)
	_, err := s.client(t, patient).Open(t.Context(), cidOf(t, data).Name())
	require.ErrorIs(t, err, client.ErrNotFound)
	s.byHand(t, data, data)
	_, err = s.client(t, patient).Open(t.Context(), cidOf(t, data).Name())
	require.ErrorIs(t, err, client.ErrNotFound)
	require.ErrorContains(t, err, "is pending")
}

func (s oneFile) testMatching(t *testing.T) {
	require.NoError(t, s.client(t, patient).Find(t.Context(), s.name, func(found *client.Copy) error {
		for _, offset := range []int{0, 5000} {
			kept := slices.Clone(s.data[offset:])
			for _, want := range []int{mdu.UserBytes - offset, 0} {
				got, err := found.Matching(t.Context(), bytes.NewReader(kept), int64(offset), int64(len(kept)))
				require.NoError(t, err)
				require.EqualValues(t, want, got)
				kept[1<<20]++
			}
		}
		return nil
	}))
}
