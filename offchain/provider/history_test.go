package provider

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/archiver"
	"github.com/nilchain/nilchain/offchain/history"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var historyRules = segment.Rules{Records: 4, MaxBlocks: 5}

// newHistoryNetwork has four providers, each of which gets two pieces of a segment.
func newHistoryNetwork(t *testing.T) *network {
	return newNetwork(t, 4, func(p *types.Params) {
		p.ArchiveDepth, p.HistoryMinProviders = 2, 4
		p.SegmentRecords, p.SegmentMaxBlocks = uint64(historyRules.Records), uint64(historyRules.MaxBlocks)
	})
}

// cutSegment computes the segment after previous from the node's blocks.
func (n *network) cutSegment(previous *segment.Header) *segment.Sealed {
	var restart int64
	if previous == nil {
		restart = 1
	}
	builder, err := segment.NewBuilder(historyRules, previous, restart)
	require.NoError(n.t, err)
	blocks, err := history.LiveBlocks(n.RPC)
	require.NoError(n.t, err)
	for !builder.Closed() {
		_, err := n.Client.WaitHeight(n.t.Context(), builder.Next()+2)
		require.NoError(n.t, err)
		block, err := blocks(n.t.Context(), builder.Next())
		require.NoError(n.t, err)
		message, err := block.ToProto()
		require.NoError(n.t, err)
		data, err := message.Marshal()
		require.NoError(n.t, err)
		require.NoError(n.t, builder.Add(data))
	}
	sealed, err := builder.Seal(msm.New())
	require.NoError(n.t, err)
	return sealed
}

// storeSegment has the chain store and assign the next segment, and returns its deal and uploads.
func (n *network) storeSegment(previous *segment.Header) (segment.Header, types.DealID, [][]byte) {
	sealed := n.cutSegment(previous)
	n.send(n.Validator, &types.MsgSubmitSegment{Validator: n.Validator.Address, Header: types.NewSegmentHeader(sealed.Header)})
	found, err := n.Client.Nilstore().Segment(n.t.Context(), &types.QuerySegmentRequest{Index: sealed.Header.Index})
	require.NoError(n.t, err)
	eventually(n.t, "the pieces are assigned", func() bool { return n.deal(found.Deal.Id).Slots[7].Provider != "" })
	records, err := sealed.Records([]int{0, 1, 2, 3, 4, 5, 6, 7})
	require.NoError(n.t, err)
	var bodies [][]byte
	for i, record := range records {
		bodies = append(bodies, append(sealed.Pieces[i].Bytes(), record.Bytes()...))
	}
	return sealed.Header, found.Deal.Id, bodies
}

func (n *node) putPiece(deal types.DealID, piece int, body []byte) string {
	response, text := n.request(http.MethodPut, fmt.Sprintf("/v1/deals/%d/pieces/%d", deal, piece), nil, bytes.NewReader(body))
	return fmt.Sprintf("%d %s", response.StatusCode, text)
}

func TestTamperedPieceIsRefused(t *testing.T) {
	t.Parallel()
	net := newHistoryNetwork(t)
	first, deal, bodies := net.storeSegment(nil)
	_, _, later := net.storeSegment(&first)
	node := net.holder(disks.NewSlot(deal, 5))
	node.open()
	flip := func(at int) []byte {
		body := slices.Clone(bodies[5])
		body[at] ^= 1
		return body
	}
	for name, body := range map[string][]byte{
		"commitment": flip(20), "witness": flip(segment.PieceHeaderSize - 1), "record": flip(len(bodies[5]) - 1), "index": bodies[4], "segment": later[5],
	} {
		require.Contains(t, node.putPiece(deal, 5, body), "422", name)
	}
	require.Contains(t, node.putPiece(deal, 5, bodies[5][1:]), "400")
	require.Contains(t, node.putPiece(deal, 256, bodies[5]), "400")
	require.Contains(t, node.putPiece(deal, 8, bodies[5]), "403")
	require.Contains(t, node.put(disks.NewSlot(deal, 5).Shard(0), 1, bytes.NewReader(body(disks.Shard{}))), "stores history")
	for range 2 {
		require.Equal(t, "204 ", node.putPiece(deal, 5, bodies[5]))
	}
	require.Contains(t, node.putPiece(deal, 5, flip(500)), "422")
	net.awaitAttested(disks.NewSlot(deal, 5))
}

func TestPiecesAreRebuiltTogetherAndProved(t *testing.T) {
	t.Parallel()
	net := newHistoryNetwork(t)
	_, deal, bodies := net.storeSegment(nil)
	late := net.holder(disks.NewSlot(deal, 0))
	var reads atomic.Int64
	for piece, body := range bodies {
		node := net.holder(disks.NewSlot(deal, uint32(piece)))
		if node == late {
			continue
		} else if node.running.Load() == nil {
			node.open()
			node.lie.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, "/header") {
					reads.Add(1)
				}
				node.running.Load().ServeHTTP(w, r)
			})))
		}
		require.Equal(t, "204 ", node.putPiece(deal, piece, body))
	}
	eventually(t, "six pieces are attested", func() bool { return net.deal(deal).Attested() == 6 })

	late.config.RepairDelay = 0
	p := late.start()
	eventually(t, "all pieces are attested", func() bool { return net.deal(deal).Attested() == 8 })
	require.LessOrEqual(t, reads.Load(), int64(6), "one rebuild asks for no piece twice")
	intact := func() bool {
		b := new(shard.Buffer)
		return p.store.Read(t.Context(), disks.NewSlot(deal, 0).Shard(0), b[:], 0) == nil && bytes.Equal(slices.Concat(b.PieceHeader(), b.Shard().Bytes()), bodies[0])
	}
	require.True(t, intact())
	late.awaitProofs(1)

	// Every sample reads its piece's header, so a proof finds this.
	late.corrupt(bodies[0][segment.PieceHeaderSize-48-16:][:48+16])
	eventually(t, "the piece is healed", intact)
	late.awaitProofs(1)
}

func TestRestartedArchiverDealsTheSameSegments(t *testing.T) {
	t.Parallel()
	net := newHistoryNetwork(t)
	for _, node := range net.nodes {
		runLoop(t, node.open().prover.Run)
	}
	config := archiver.DefaultConfig()
	config.Node, config.Listen, config.AllowPrivate, config.ChunkSize = net.RPC, "127.0.0.1:0", true, 1<<20
	// Each run has an empty store, and ends when the condition holds.
	run := func(until func(types.HistoryState) bool) {
		home := t.TempDir()
		require.NoError(t, os.WriteFile(worker.KeyPath(home, archiver.Name), []byte(hex.EncodeToString(net.Validator.Key.Key)), 0o600))
		stop := runLoop(t, func(ctx context.Context) {
			if err := archiver.Run(ctx, home, config, slog.New(slog.NewTextHandler(t.Output(), nil))); err != nil {
				t.Error(err)
			}
		})
		defer stop()
		eventually(t, "the archiver has done its part", func() bool {
			state, err := net.Client.Nilstore().History(t.Context(), &types.QueryHistoryRequest{})
			return err == nil && until(state.History)
		})
	}
	for range 2 * historyRules.MaxBlocks {
		next := net.height() + 1
		run(func(types.HistoryState) bool { return net.height() >= next })
	}
	// This one may not dial the providers, so the last has segments to cut again.
	config.AllowPrivate = false
	run(func(h types.HistoryState) bool { return h.Segments >= 3 && h.Segments > h.Secured })
	config.AllowPrivate = true
	run(func(h types.HistoryState) bool { return h.Secured >= 4 })

	var previous *segment.Header
	for index := range uint64(4) {
		found, err := net.Client.Nilstore().Segment(t.Context(), &types.QuerySegmentRequest{Index: index})
		require.NoError(t, err)
		previous = &net.cutSegment(previous).Header
		require.Equal(t, types.NewSegmentHeader(*previous), found.Segment.Header)
	}
}
