package provider

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxAccusations bounds the mismatch proofs that wait to be sent. One that finds no place is made
// again at the next attempt to fill its slot.
const maxAccusations = 8

// inspectShard is for a data shard that has failed its check. If its first blob without the right root
// is the one committed to, the fault is the owner's. That costs one MSM, as a parity shard's check does.
func (p *provider) inspectShard(id disks.Shard, header *mdu.Header, shard *mdu.Shard) {
	for row := range shard {
		if blob := row*mdu.DataSlots + int(id.Index); header.ReadBlob(blob, &shard[row], nil) != nil {
			p.noteMismatch(id, header, blob, &shard[row])
			return
		}
	}
}

// inspectMDU is for an MDU that could not be rebuilt because it contradicts itself.
func (p *provider) inspectMDU(ctx context.Context, from *transfer.Fetcher, id disks.Shard, header *mdu.Header) {
	if blob, index := from.Contradiction(ctx, id.MDU, header, 0, mdu.Rows); blob != nil {
		p.noteMismatch(id, header, index, blob)
	}
}

func (p *provider) noteMismatch(id disks.Shard, header *mdu.Header, index int, blob *kzg.Blob) {
	proof, err := mismatch.Prove(p.committer, header, index, blob)
	if err != nil {
		return // The blob is not the owner's.
	}
	select {
	case p.accusations <- &types.MsgVoidDeal{Sender: p.signer.KeyAddress(), DealId: id.Deal, Mdu: id.MDU, Blob: uint32(index), Proof: proof}:
	default:
	}
}

// accuse sends mismatch proofs in the name of the worker's key, which pays the fee and gets the reward.
func (p *provider) accuse(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case msg := <-p.accusations:
			switch err := p.void(ctx, msg); {
			case err == nil:
				p.log.Warn("voided a deal whose blob contradicts its root", "deal", msg.DealId, "mdu", msg.Mdu, "blob", msg.Blob)
			case !errors.Is(err, types.ErrDealStatus) && ctx.Err() == nil:
				p.log.Error("cannot send a mismatch proof", "deal", msg.DealId, "err", err)
			}
		}
	}
}

func (p *provider) void(ctx context.Context, msg *types.MsgVoidDeal) error {
	spent, err := p.afford(ctx, blobGas)
	if err != nil {
		return err
	}
	defer spent()
	_, err = p.signer.Send(ctx, msg)
	return err
}
