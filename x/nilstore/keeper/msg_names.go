package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// handle runs a message in a step of its own.
func handle[M, R any](ctx context.Context, m msgServer, msg M, run func(*step.Step, M) (*R, error)) (*R, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	return run(s, msg)
}

func (m msgServer) SetName(ctx context.Context, msg *types.MsgSetName) (*types.MsgSetNameResponse, error) {
	return handle(ctx, m, msg, m.names.SetName)
}

func (m msgServer) RenameName(ctx context.Context, msg *types.MsgRenameName) (*types.MsgRenameNameResponse, error) {
	return handle(ctx, m, msg, m.names.RenameName)
}

func (m msgServer) RecordFolder(ctx context.Context, msg *types.MsgRecordFolder,
) (*types.MsgRecordFolderResponse, error) {
	return handle(ctx, m, msg, m.names.RecordFolder)
}

func (m msgServer) PinDeals(ctx context.Context, msg *types.MsgPinDeals) (*types.MsgPinDealsResponse, error) {
	if count := len(msg.DealIds); count == 0 || count > types.MaxDealsPerPinMessage {
		return nil, types.ErrInvalid.Wrapf("a message pins from 1 to %d deals, not %d",
			types.MaxDealsPerPinMessage, count)
	}
	return handle(ctx, m, msg, m.names.PinDeals)
}

func (m msgServer) RenewPin(ctx context.Context, msg *types.MsgRenewPin) (*types.MsgRenewPinResponse, error) {
	return handle(ctx, m, msg, m.names.RenewPin)
}

func (m msgServer) Unpin(ctx context.Context, msg *types.MsgUnpin) (*types.MsgUnpinResponse, error) {
	return handle(ctx, m, msg, m.names.Unpin)
}
