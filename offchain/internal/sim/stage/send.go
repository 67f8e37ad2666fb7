package stage

import (
	"context"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
)

// Send is one command on a machine: it connects, sends a transaction, and waits for its block.
func (s *Stage) Send(ctx context.Context, m *Machine, key Key, msgs ...sdk.Msg) (*chain.Result, error) {
	client, signer, err := s.ChainConfig(m).Connect(ctx, key, m.Log)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return signer.Send(ctx, msgs...)
}
