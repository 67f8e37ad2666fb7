package provider

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// uncommittedDeal is for the test file, unless another CID is given.
func (n *network) uncommittedDeal(cids ...piece.CID) types.DealID {
	return n.order(n.Accounts[0], append(cids, testFile().cid)[0], 10)
}

func offerOf(id disks.Shard) []byte {
	mdus := testFile().mdus
	origin := mdu.Origin{BlobRoots: mdus[id.MDU].Header.BlobRoots, Path: []piece.Node{mdus[id.MDU^1].Header.Roots().Piece}}
	return append(origin.Bytes(), mdus[id.MDU].Shards[id.Index].Bytes()...)
}

func answerTo(id disks.Shard) string {
	return "200 " + string(transfer.EncodeCommitments(testFile().mdus[id.MDU].Header.Column(mdu.Slot(id.Index))))
}

// call returns the status and the text of the answer from a route under a shard's.
func (n *node) call(method string, id disks.Shard, route string, body io.Reader) string {
	response, text := n.request(method, pathOf(id)+route, http.Header{transfer.HeightHeader: {strconv.FormatInt(n.height(), 10)}}, body)
	return fmt.Sprintf("%d %s", response.StatusCode, text)
}

func (n *node) offer(id disks.Shard) string {
	return n.call("POST", id, "/commitments", bytes.NewReader(offerOf(id)))
}

func (n *node) putHeader(id disks.Shard, header mdu.Header) string {
	encoded, _ := header.MarshalBinary()
	return n.call("PUT", id, "/header", bytes.NewReader(encoded))
}

func TestOnlyADealsOwnShardsAreComputedAndOnce(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		slot := disks.NewSlot(net.uncommittedDeal(), 2)
		node, id := net.holder(slot), slot.Shard(0)
		// large is the provider's data slot in a deal for another file.
		var large disks.Slot
		for root := byte(1); large.Deal == 0; root++ {
			other := net.deal(net.uncommittedDeal(piece.CID{Root: piece.Node{root}, Size: 600 * mdu.UserBytes}))
			if i := slices.IndexFunc(other.Slots[:mdu.DataSlots], func(s types.Slot) bool { return s.Provider == node.account.Address }); i >= 0 {
				large = disks.NewSlot(other.Id, uint32(i))
			}
		}
		node.start()
		good := offerOf(id)
		flipped := func(at int) io.Reader {
			changed := slices.Clone(good)
			changed[at] ^= 1
			return bytes.NewReader(changed)
		}
		origin := mdu.OriginSize(2)
		for name, c := range map[string]struct {
			id   disks.Shard
			body io.Reader
			want string
		}{
			"a blob root":          {id, io.MultiReader(io.LimitReader(flipped(5), int64(origin)), unread{t}), "^422 .*CID"},
			"the path":             {id, flipped(origin - 1), "^422 .*CID"},
			"the first blob":       {id, flipped(origin + 31), "^422 .*blob root"},
			"the last blob":        {id, flipped(len(good) - 1), "^422 .*blob root"},
			"another slot's shard": {id, bytes.NewReader(offerOf(disks.NewSlot(slot.Deal, 3).Shard(0))), "^422 .*blob root"},
			"another MDU's":        {id, bytes.NewReader(offerOf(slot.Shard(1))), "^422 .*CID"},
			"another file's":       {large.Shard(0), io.MultiReader(bytes.NewReader(good)), "^422 .*CID"},
			"short":                {id, io.MultiReader(bytes.NewReader(good[:len(good)-1])), "^400 .*shorter"},
			"long":                 {id, bytes.NewReader(append(slices.Clone(good), 0)), "^413 .*longer"},
			"unassigned":           {disks.NewSlot(slot.Deal, 3).Shard(0), unread{t}, "^403 .*not assigned"},
			"parity":               {disks.NewSlot(slot.Deal, 8).Shard(0), unread{t}, "^403 .*parity"},
			"no such MDU":          {slot.Shard(2), unread{t}, "^403 .*no MDU 2"},
			"too far ahead":        {large.Shard(transfer.OfferLead), unread{t}, "^503 "},
		} {
			require.Regexp(t, c.want, node.call("POST", c.id, "/commitments", c.body), name)
		}
		require.Regexp(t, "^404 ", node.call("GET", id, "/commitments", nil))
		require.Zero(t, node.metric("offers_committed_total")+node.metric("offers_waiting"))

		var senders sync.WaitGroup
		for range 4 {
			senders.Go(func() { assert.Equal(t, answerTo(id), node.offer(id)) })
		}
		senders.Wait()
		require.EqualValues(t, 1, node.metric("offers_committed_total"))
		require.Regexp(t, "^404 ", node.call("GET", id, "", nil), "it is not served")
		require.Zero(t, node.stats().Head)

		node.config.MaxOffered = mdu.ShardSize
		p := node.start()
		require.Equal(t, answerTo(id), node.call("GET", id, "/commitments", nil))
		require.Equal(t, answerTo(id), node.offer(id))
		require.Regexp(t, "^507 ", node.offer(slot.Shard(1)))
		require.Zero(t, node.metric("offers_committed_total"))

		p.reclaimer.reclaimOffers(t.Context())
		require.EqualValues(t, 1, node.metric("offers_waiting"))
		net.cancel(slot.Deal)
		eventually(t, "the shard is collected", func() bool {
			p.store.reclaimSoon.Send()
			files, err := os.ReadDir(filepath.Join(node.home, offersDir))
			return err == nil && len(files) == 0
		})
		require.Regexp(t, "^403 .*cancelled", node.offer(id))
	})
}

func TestOneOwnerCannotTakeAllTheRoomForOffers(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		var (
			node          *node
			first         disks.Slot
			second, third disks.Shard
		)
		dataSlot := func(id types.DealID) (disks.Slot, bool) {
			i := slices.IndexFunc(net.deal(id).Slots[:mdu.DataSlots], func(s types.Slot) bool { return s.Provider == node.account.Address })
			return disks.NewSlot(id, uint32(i)), i >= 0
		}
		// The provider has a data slot in two deals of one owner, and in one of another.
		own, others := net.uncommittedDeal(), net.order(net.Accounts[1], testFile().cid, 10)
		for index, found := uint32(0), false; !found; index++ {
			first = disks.NewSlot(own, index)
			node = net.holder(first)
			third.Slot, found = dataSlot(others)
		}
		for root, found := byte(1), false; !found; root++ {
			second.Slot, found = dataSlot(net.uncommittedDeal(piece.CID{Root: piece.Node{root}, Size: testFile().cid.Size}))
		}
		node.config.MaxOffered = 4 * mdu.ShardSize
		node.start()
		for index := range uint64(2) {
			require.Equal(t, answerTo(first.Shard(index)), node.offer(first.Shard(index)))
		}
		require.Regexp(t, "^507 .*this owner's", node.offer(second))
		node.start()
		require.Regexp(t, "^507 ", node.offer(second), "a restart forgets nothing")
		require.Equal(t, answerTo(third), node.offer(third))

		net.commit(first.Deal, 2)
		for index, m := range testFile().mdus {
			require.Equal(t, "204 ", node.putHeader(first.Shard(uint64(index)), m.Header))
		}
		require.Regexp(t, "^422 .*CID", node.offer(second), "there is room again, so the shard is looked at")
	})
}

func TestAHeaderCompletesAnOfferedShard(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		slot, mdus := disks.NewSlot(net.uncommittedDeal(), 0), testFile().mdus
		node := net.holder(slot)
		node.start()
		for index := range uint64(2) {
			require.Equal(t, answerTo(slot.Shard(index)), node.offer(slot.Shard(index)))
		}
		require.Regexp(t, "^503 .*not committed", node.putHeader(slot.Shard(0), mdus[0].Header))
		net.commit(slot.Deal, 2)
		require.Regexp(t, "^422 .*not the one committed", node.putHeader(slot.Shard(0), mdus[1].Header))
		require.Regexp(t, "^403 .*committed already", node.offer(slot.Shard(0)))
		for range 2 {
			require.Equal(t, "204 ", node.putHeader(slot.Shard(0), mdus[0].Header))
		}
		require.True(t, node.intact(slot.Shard(0)))
		require.Equal(t, answerTo(slot.Shard(0)), node.call("GET", slot.Shard(0), "/commitments", nil))

		// A power cut can leave an offered shard damaged.
		files, err := filepath.Glob(filepath.Join(node.home, offersDir, "*"))
		require.NoError(t, err)
		require.Len(t, files, 1)
		content, err := os.ReadFile(files[0])
		require.NoError(t, err)
		content[len(content)/2] ^= 1
		require.NoError(t, os.WriteFile(files[0], content, 0o600))
		require.Equal(t, answerTo(slot.Shard(1)), node.call("GET", slot.Shard(1), "/commitments", nil), "only the header is read for this")
		require.Regexp(t, "^404 ", node.putHeader(slot.Shard(1), mdus[1].Header))
		require.False(t, net.deal(slot.Deal).Slots[0].Attested)
		node.upload(slot.Shard(1))
		net.awaitAttested(slot)
		net.cancel(slot.Deal)

		// An owner can commit to other commitments than it was given.
		for want, spoil := range map[string]func(*mdu.Header){
			"does not match": func(h *mdu.Header) { h.Commitments[56] = h.Commitments[0] },
			"commitment 63":  func(h *mdu.Header) { h.Commitments[63] = kzg.Commitment{0x80, 47: 1} },
		} {
			id, header := disks.NewSlot(net.uncommittedDeal(), 0).Shard(0), mdus[0].Header
			node := net.holder(id.Slot)
			node.start()
			require.Equal(t, answerTo(id), node.offer(id))
			spoil(&header)
			net.send(net.Accounts[0], &types.MsgCommitMDU{Owner: net.Accounts[0].Address, DealId: id.Deal, Roots: []types.MDURoots{types.NewMDURoots(header.Roots())}})
			require.Regexp(t, "^422 .*"+want, node.putHeader(id, header))
			require.Regexp(t, "^404 ", node.call("GET", id, "", nil))
			net.cancel(id.Deal)
		}
	})
}
