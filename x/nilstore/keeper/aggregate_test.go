package keeper_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// storeAggregate stores three small files in one deal, which is left pending.
func (n *network) storeAggregate(layout aggregate.Layout) (types.DealID, *aggregate.Aggregate) {
	contents := [][]byte{noise(2, 5000), noise(3, 100), noise(4, 700)}
	var digests []aggregate.Digest
	for _, content := range contents {
		digests = append(digests, must(aggregate.Sum(bytes.NewReader(content), uint64(len(content)))))
	}
	built := must(aggregate.Build(digests, aggregate.Options{Size: 32 << 10, Layout: layout}))
	f := encode(must(io.ReadAll(built.Reader(func(file int, p []byte, offset uint64) error {
		copy(p, contents[file][offset:])
		return nil
	}))))
	msg := n.creation(f, 2)
	msg.Layout = &types.AggregateLayout{IndexEntries: layout.IndexEntries, Unaligned: layout.Unaligned}
	id := must(n.tryCreate(f, msg))
	n.mustSend(n.commitment(id, f))
	return id, built
}

func (n *network) inclusions(cid string) []types.Inclusion {
	return must(n.queries().Inclusions(n.Context(), &types.QueryInclusionsRequest{Cid: cid})).Inclusions
}

func TestInclusionIsRecordedWhileTheDealLasts(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id, built := n.storeAggregate(aggregate.Layout{})
	extendedID, extended := n.storeAggregate(aggregate.Layout{IndexEntries: 16, Unaligned: true})
	record := func(id types.DealID, proof []byte) *types.MsgRecordInclusion {
		return &types.MsgRecordInclusion{Sender: n.user.String(), DealId: id, Proof: proof}
	}
	proof, extendedProof := must(built.Prove(0, 2)).Bytes(), must(extended.Prove(0)).Bytes()
	n.refuse(record(id, proof), types.ErrDealStatus, "not yet active")
	n.repair()

	first := built.Segment(0)
	verified := must(n.queries().VerifyInclusion(n.Context(), &types.QueryVerifyInclusionRequest{DealId: uint64(id), Proof: proof})).Inclusions
	require.Len(t, verified, 2)
	require.Empty(t, n.inclusions(first.CID.String()))

	n.refuse(record(extendedID, proof), types.ErrInvalidProof, "")
	n.refuse(record(id, extendedProof), types.ErrInvalidProof, "")
	n.refuse(record(id, flip(proof, len(proof)-2)), types.ErrInvalidProof, "")
	n.refuse(record(id, nil), types.ErrInvalidProof, "")
	n.refuse(record(9, proof), types.ErrDealNotFound, "")
	n.mustSend(record(id, proof))
	n.mustSend(record(id, proof))
	n.mustSend(record(extendedID, extendedProof))
	want := []types.Inclusion{
		{Cid: first.CID.String(), DealId: id, Offset: first.Offset},
		{Cid: first.CID.String(), DealId: extendedID, Offset: extended.Segment(0).Offset},
	}
	require.Equal(t, want, n.inclusions(first.CID.String()))
	require.Equal(t, want, n.inclusions(first.CID.V1()))
	require.Empty(t, n.inclusions(piece.CID{Root: first.CID.Root, Size: first.CID.Size - 1}.String()))
	require.Empty(t, n.inclusions(built.Segment(1).CID.String()))
	n.requireRoundTrip()

	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: extendedID})
	require.Equal(t, want[:1], n.inclusions(first.CID.String()))
	n.providers = nil
	n.liveUntil(func() bool { return n.deal(id) == nil })
	require.Empty(t, n.export().Inclusions)
}

func TestDealWhoseBlobContradictsItsCIDIsVoided(t *testing.T) {
	n := newNetwork(t, 12, nil)
	honest, swapped := encode(noise(5, 1000)), forgery()
	honestID, id := n.store(honest, 10), n.store(swapped, 10)

	proof := must(mismatch.Prove(committer, &swapped.unit.Header, 0, swapped.unit.Blob(0)))
	void := func(id types.DealID, index uint64, blob uint32, proof []byte) *types.MsgVoidDeal {
		return &types.MsgVoidDeal{Sender: n.user.String(), DealId: id, Mdu: index, Blob: blob, Proof: proof}
	}
	n.refuse(void(honestID, 0, 0, proof), types.ErrInvalidProof, "")
	n.refuse(void(id, 1, 0, proof), types.ErrNotFound, "MDU 1")
	n.refuse(void(id, 0, 1, proof), types.ErrInvalidProof, "")
	n.refuse(void(id, 0, 64, proof), types.ErrInvalidProof, "below 64")
	n.refuse(void(id, 0, 0, proof[1:]), types.ErrInvalidProof, "bytes")
	n.refuse(void(id, 0, 0, flip(proof, len(proof)/2)), types.ErrInvalidProof, "")

	before := n.balance(n.user.String())
	n.MustDeliver(n.user, void(id, 0, 0, proof))
	require.EqualValues(t, deposit/2, n.balance(n.user.String())-before)
	require.Equal(t, types.DealVoid, n.deal(id).Status)
	n.refuse(void(id, 0, 0, proof), types.ErrDealStatus, "void")
	n.audit()
}
