package provider

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// unread fails the test if an upload's body is read.
type unread struct{ t *testing.T }

func (u unread) Read([]byte) (int, error) {
	u.t.Error("the body was read")
	return 0, io.EOF
}

func TestBadUploadsChangeNothing(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		ended := net.createDeal(10, 2)
		net.cancel(ended)
		deal := net.createDeal(10, 1)
		for _, slot := range []disks.Slot{disks.NewSlot(deal, 2), disks.NewSlot(deal, 10)} {
			node, id := net.holder(slot), slot.Shard(0)
			node.start()
			good := body(id)
			with := func(at int, part ...byte) io.Reader {
				changed := slices.Clone(good)
				copy(changed[at:], part)
				return bytes.NewReader(changed)
			}
			const chunk = mdu.HeaderSize + 3*kzg.BlobSize + 64
			for name, c := range map[string]struct {
				id   disks.Shard
				body io.Reader
				want string
			}{
				"one wrong bit":        {id, with(chunk+31, good[chunk+31]^1), "^422 .*does not match"},
				"non-canonical chunk":  {id, with(chunk, bytes.Repeat([]byte{0xff}, 32)...), "^422 .*does not match"},
				"another slot's shard": {id, bytes.NewReader(body(disks.NewSlot(deal, slot.Index+1).Shard(0))), "^422 .*does not match"},
				"another MDU's header": {id, io.MultiReader(bytes.NewReader(body(slot.Shard(1))[:mdu.HeaderSize]), unread{t}), "^422 .*not the one committed"},
				"wrong commitment":     {id, with(9, good[9]^1), "^422 .*not the one committed"},
				"wrong blob root":      {id, with(mdu.HeaderSize-9, good[mdu.HeaderSize-9]^1), "^422 .*not the one committed"},
				"header version":       {id, with(0, 9), "^422 .*version 9"},
				"short":                {id, bytes.NewReader(good[:len(good)-1]), "^400 .*shorter"},
				"short, chunked":       {id, io.MultiReader(bytes.NewReader(good[:len(good)-1])), "^400 .*shorter"},
				"empty, chunked":       {id, io.MultiReader(), "^400 .*shorter"},
				"oversized":            {id, bytes.NewReader(append(slices.Clone(good), 0)), "^413 .*longer"},
				"oversized, chunked":   {id, io.MultiReader(bytes.NewReader(good), strings.NewReader("x")), "^413 .*longer"},
				"unassigned slot":      {disks.NewSlot(deal, 0).Shard(0), unread{t}, "^403 .*slot 0 of deal 2 is not assigned"},
				"no such slot":         {disks.NewSlot(deal, 32).Shard(0), unread{t}, "^400 .*slot must be"},
				"no such MDU":          {slot.Shard(2), unread{t}, "^403 .*has no MDU 2"},
				"uncommitted MDU":      {slot.Shard(1), unread{t}, "^503 .*not committed yet"},
				"no such deal":         {disks.NewSlot(99, 0).Shard(0), unread{t}, "^403 .*no deal 99"},
				"ended deal":           {disks.NewSlot(ended, 0).Shard(0), unread{t}, "^403 .*is cancelled"},
			} {
				require.Regexp(t, c.want, node.put(c.id, net.height(), c.body), "%s, slot %d", name, slot.Index)
			}
			require.Zero(t, node.stats().Head, "nothing was ever committed")

			node.upload(id)
			head := node.stats().Head
			require.Regexp(t, "^422 ", node.put(id, 0, with(chunk+31, good[chunk+31]^1)), "a stored shard is not replaced")
			require.Equal(t, "204 ", node.put(id, 0, bytes.NewReader(good)))
			require.True(t, node.intact(id))
			require.LessOrEqual(t, node.stats().Head-head, int64(mdu.ShardSize/2), "a repeat is not stored again")
		}

		// The shard came before the last commit; with the rest, the slot is attested.
		slot := disks.NewSlot(deal, 10)
		net.commit(deal, 2)
		require.Zero(t, net.deal(deal).Attested())
		net.holder(slot).upload(slot.Shard(1))
		net.awaitAttested(slot)
		require.Equal(t, 1, net.deal(deal).Attested())
	})
}

// The chain checks only the piece roots, so an owner can commit to points that nobody could open.
func TestCommitmentOffTheCurveIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		owner, f := net.Accounts[0], testFile()
		header := f.mdus[0].Header
		header.Commitments[63] = kzg.Commitment{0x80, 47: 1}
		net.send(owner,
			&types.MsgCreateDeal{Owner: owner.Address, Cid: f.cid.String(), Epochs: 1, MaxPrice: types.Coin(math.NewInt(1 << 40))},
			&types.MsgCommitMDU{Owner: owner.Address, DealId: 1, Roots: []types.MDURoots{types.NewMDURoots(header.Roots())}})
		id := disks.NewSlot(1, 0).Shard(0)
		node := net.holder(id.Slot)
		node.start()
		encoded, err := header.MarshalBinary()
		require.NoError(t, err)
		require.Regexp(t, "^422 .*commitment 63", node.put(id, net.height(), bytes.NewReader(append(encoded, f.mdus[0].Shards[0].Bytes()...))))
		require.Zero(t, node.stats().Head)
	})
}

func TestServing(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		id := disks.NewSlot(net.createDeal(10, 2), 9).Shard(1)
		node := net.holder(id.Slot)
		node.start()
		node.upload(id)
		header, shard := body(id)[:mdu.HeaderSize], body(id)[mdu.HeaderSize:]
		get := func(path, byteRange string) (int, []byte) {
			response, data := node.request(http.MethodGet, path, http.Header{"Range": {byteRange}}, nil)
			return response.StatusCode, data
		}
		for _, c := range []struct {
			path, byteRange string
			status          int
			want            []byte
		}{
			{pathOf(id), "", 200, shard},
			{pathOf(id), "bytes=100-70000", 206, shard[100:70001]},
			{pathOf(id), "bytes=1048000-", 206, shard[1048000:]},
			{pathOf(id), "bytes=5-99999999999999999999", 206, shard[5:]},
			{pathOf(id), "bytes=-10", 206, shard[len(shard)-10:]},
			{pathOf(id), "bytes=0-1,5-6", 200, shard},
			{pathOf(id), "bytes=9-3", 200, shard},
			{pathOf(id), "bytes=1048576-", 416, nil},
			{pathOf(id), "bytes=-0", 416, nil},
			{pathOf(id) + "/blobs/1", "", 200, shard[kzg.BlobSize : 2*kzg.BlobSize]},
			{pathOf(id) + "/blobs/8", "", 400, nil},
			{"/v1/deals/1/mdus/1/header", "", 200, header},
			{"/v1/deals/1/mdus/0/header", "", 404, nil},
			{"/v1/deals/1/mdus/0/slots/9", "", 404, nil},
			{"/v1/deals/1/slots/9", "", 200, []byte{0b10}},
			{"/v1/deals/1/slots/8", "", 200, []byte{}},
		} {
			status, data := get(c.path, c.byteRange)
			require.Equal(t, c.status, status, "%s %s", c.path, c.byteRange)
			require.True(t, c.want == nil || bytes.Equal(c.want, data), "%s %s", c.path, c.byteRange)
		}
		response, _ := node.request(http.MethodHead, pathOf(id), nil, nil)
		require.EqualValues(t, mdu.ShardSize, response.ContentLength)

		// Damage is never served, and an upload cures it.
		node.corrupt(shard[1000:])
		status, data := get(pathOf(id), "")
		require.Regexp(t, "^404 .*damaged", fmt.Sprint(status, " ", string(data)))
		node.upload(id)
		require.True(t, node.intact(id))
	})
}

func TestUploadWaitsForANodeThatIsBehind(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, noProofs)
	before := net.height()
	id := disks.NewSlot(net.createDeal(10, 2), 0).Shard(0)
	node := net.holder(id.Slot)
	proxy := node.behindProxy(stuckAt(before))
	node.start()
	require.Regexp(t, "^503 .*no deal 1", node.put(id, 0, unread{t}))
	require.Regexp(t, fmt.Sprintf("^503 .*at height %d, behind", before), node.put(id, net.height(), unread{t}))

	// The node catches up only once the upload has found it behind.
	var queries atomic.Int64
	proxy.set(func(c *call, forward func() string) string {
		if queries.Load() > 0 {
			return forward()
		}
		if c.queries("Deal") {
			defer queries.Add(1)
		}
		return stuckAt(before)(c, forward)
	})
	node.fill(id.Slot)
	net.awaitAttested(id.Slot)
}

func TestShardsShareTheirQueries(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		id := disks.NewSlot(net.createDeal(10, 2), 0)
		net.holder(id).open()
		net.holder(id).fill(id)
		require.Equal(t, 1, net.fake.rootQueries)
	})
}

func TestWholeSlotIsAttestedAfterARestart(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		id := disks.NewSlot(net.createDeal(10, 2), 4)
		node := net.holder(id)
		node.open().repairer.Stop()
		node.fill(id)
		node.stop()
		require.Zero(t, net.deal(id.Deal).Attested())
		node.start()
		net.awaitAttested(id)
	})
}

// The window of roots starts from a page key that the provider builds itself.
func TestRootsFarIntoADeal(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, noProofs)
	owner, cid := net.Accounts[0], testFile().cid
	cid.Size = 500 * mdu.UserBytes
	commit := &types.MsgCommitMDU{Owner: owner.Address, DealId: 1}
	rootsOf := func(index uint64) (roots mdu.Roots) {
		roots.Commitments[0], roots.Commitments[1] = byte(index), byte(index>>8)
		return roots
	}
	for index := range uint64(400) {
		commit.Roots = append(commit.Roots, types.NewMDURoots(rootsOf(index)))
	}
	net.send(owner, &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: 1, MaxPrice: types.Coin(math.NewInt(1 << 40))}, commit)
	cache := chainview.New(net.Client, "")
	for _, index := range []uint64{300, 399, 0, 127, 128, 5} {
		roots, err := cache.Roots(t.Context(), disks.NewSlot(1, 0).Shard(index))
		require.NoError(t, err)
		require.Equal(t, rootsOf(index), roots)
	}
	_, err := cache.Roots(t.Context(), disks.NewSlot(1, 0).Shard(400))
	require.ErrorContains(t, err, "no roots for MDU 400")
}

func TestShardThatLandsAfterItsUploadHasFailedIsAttested(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		deal := net.createDeal(10, 2)
		for index, cause := range []string{"the sender hangs up", "the disk is slow"} {
			id := disks.NewSlot(deal, uint32(index))
			node := net.holder(id)
			ctx, hangUp := context.WithCancel(t.Context())
			outcome := func(write context.Context) error { hangUp(); return write.Err() }
			if cause == "the disk is slow" {
				node.config.RepairDelay, outcome = worker.Duration(time.Millisecond), func(context.Context) error { return disks.ErrNoDisk }
			}
			node.start()
			node.upload(id.Shard(1))
			synctest.Wait()
			require.EqualValues(t, 1, node.metric("shards_missing"))
			node.disk.outcome.Store(&outcome)
			request := httptest.NewRequestWithContext(ctx, http.MethodPut, pathOf(id.Shard(0)), bytes.NewReader(body(id.Shard(0))))
			node.ServeHTTP(httptest.NewRecorder(), request)
			net.awaitAttested(id)
			hangUp()
		}
	})
}

func TestFullDisk(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		old := disks.NewSlot(net.createDeal(10, 2), 0)
		node := net.holder(old)
		p := node.start()
		node.fill(old)
		net.awaitAttested(old)
		net.cancel(old.Deal)
		deal := net.deal(net.createDeal(10, 2))
		id := disks.NewSlot(deal.Id, uint32(slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == node.account.Address })))
		node.upload(id.Shard(0))

		node.disk.full.Store(true)
		require.Regexp(t, "^507 .*disk is full", node.put(id.Shard(1), net.height(), bytes.NewReader(body(id.Shard(1)))))
		require.ErrorContains(t, p.Health(), "disk is full")
		eventually(t, "the cancelled deal is collected", func() bool { return node.stats().DiskBytes < 2*mdu.ShardSize })
		time.Sleep(time.Minute)
		require.Zero(t, net.deal(id.Deal).Attested())
		require.True(t, node.intact(id.Shard(0)))

		node.disk.full.Store(false)
		node.upload(id.Shard(1))
		net.awaitAttested(id)
	})
}

func TestUploadsBeyondTheLimitAreToldToRetry(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		id := disks.NewSlot(net.createDeal(10, 2), 0).Shard(0)
		node := net.holder(id.Slot)
		node.config.MaxUploads = 1
		node.start()
		slow, sender := io.Pipe()
		answer := make(chan string, 1)
		go func() { answer <- node.put(id, 0, slow) }()
		_, err := sender.Write(body(id)[:transfer.UploadSize-1])
		require.NoError(t, err)
		require.Regexp(t, "^503 .*busy", node.put(id, 0, unread{t}))
		require.NoError(t, sender.Close())
		require.Regexp(t, "^400 ", <-answer)
		node.upload(id)
	})
}
