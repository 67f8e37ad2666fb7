// Package crowd plays the chain's other users, who at times pay to fill its blocks.
package crowd

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
)

// Crowd has all the money that it needs.
type Crowd struct {
	stage *stage.Stage
	key   stage.Key
	until plan.Tick
	// price is in thousandths of a unil for a unit of gas.
	price int64
	sent  time.Duration
}

// New gives the crowd an account.
func New(s *stage.Stage) *Crowd { return &Crowd{stage: s, key: s.NewKey("crowd", 1e9*stage.NIL)} }

// Fill has it fill blocks until a tick, at a price that others can or cannot outbid, and says which.
func (c *Crowd) Fill(r *rand.Rand, until plan.Tick) string {
	c.until, c.price = max(c.until, until), plan.Pick[int64](r, 3, 1000)
	return fmt.Sprintf("at %.3funil for a unit of gas", float64(c.price)/1000)
}

// Step is called after each block. Ever smaller transactions take the room that duties leave.
func (c *Crowd) Step() {
	const leastGas = 90_000
	if c.stage.Now >= c.until || c.stage.Chain.Waiting() > 30 {
		return
	}
	for gas := uint64(app.BlockGasLimit / 2); gas > leastGas; gas /= 2 {
		tx, err := c.sign(gas)
		if err == nil {
			err = c.stage.Chain.Offer(tx)
		}
		if err != nil {
			c.stage.Debug("the crowd is turned away: %v", err)
		}
	}
	c.stage.LastCrowded = time.Now()
}

func (c *Crowd) sign(gas uint64) ([]byte, error) {
	const mode = signing.SignMode_SIGN_MODE_DIRECT
	chain, address := c.stage.Chain, c.key.Address()
	coins := func(amount int64) sdk.Coins { return sdk.NewCoins(sdk.NewInt64Coin(app.Denom, amount)) }
	config := chain.App().Encoding().TxConfig
	tx := config.NewTxBuilder()
	tx.SetGasLimit(gas)
	tx.SetFeeAmount(coins(int64(gas)*c.price/1000 + 1))
	c.sent++
	tx.SetUnordered(true)
	tx.SetTimeoutTimestamp(time.Now().Add(c.stage.Blocks(4) + c.sent))
	if err := tx.SetMsgs(banktypes.NewMsgSend(address, address, coins(1))); err != nil {
		return nil, err
	}
	unsigned := signing.SignatureV2{PubKey: c.key.PubKey(), Data: &signing.SingleSignatureData{SignMode: mode}}
	if err := tx.SetSignatures(unsigned); err != nil {
		return nil, err
	}
	number := chain.App().AccountKeeper.GetAccount(chain.Context(), address).GetAccountNumber()
	signer := authsigning.SignerData{ChainID: node.ChainID, AccountNumber: number, PubKey: unsigned.PubKey}
	signature, err := clienttx.SignWithPrivKey(context.Background(), mode, signer, tx, c.key.PrivKey, config, 0)
	if err != nil {
		return nil, err
	}
	if err := tx.SetSignatures(signature); err != nil {
		return nil, err
	}
	return config.TxEncoder()(tx.GetTx())
}
