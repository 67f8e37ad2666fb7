package chain

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"cosmossdk.io/math"

	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	sdk "github.com/cosmos/cosmos-sdk/types"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"

	"github.com/nilchain/nilchain/internal/nodequery"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// raiseFactor is how many times a price that the user has set may be offered, unless a cap is set too.
const raiseFactor = 10

var (
	// maxNodeGasPrice is the most that a signer pays on a node's word alone.
	maxNodeGasPrice = sdk.NewDecCoinFromDec(types.Denom, math.LegacyNewDecWithPrec(1, 1))
	// A raised offer is a quarter above the price to beat, as others may be raising theirs. The least
	// is for blocks that are full of transactions that pay nothing.
	outbidFactor = math.LegacyNewDecWithPrec(125, 2)
	leastRaised  = math.LegacyNewDecWithPrec(1, 4)
)

// parsePrice returns nil for no text.
func parsePrice(what, text string) (*sdk.DecCoin, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return nil, nil
	}
	price, err := sdk.ParseDecCoin(text)
	if err != nil || price.Denom != types.Denom || price.Amount.GT(math.LegacyNewDec(1<<62)) {
		return nil, fmt.Errorf("the %s %.100q must look like 0.001%s", what, text, types.Denom)
	}
	return &price, nil
}

func (s *Signer) setPrices(cfg SignerConfig) (err error) {
	if s.fixedPrice, err = parsePrice("gas price", cfg.GasPrices); err != nil {
		return err
	}
	limit, err := parsePrice("highest gas price", cfg.MaxGasPrice)
	switch {
	case err != nil:
		return err
	case limit != nil && s.fixedPrice != nil && limit.IsLT(*s.fixedPrice):
		return fmt.Errorf("the gas price %s is above the highest gas price, %s",
			strings.TrimSpace(cfg.GasPrices), strings.TrimSpace(cfg.MaxGasPrice))
	case limit != nil:
		s.maxPrice = *limit
	case s.fixedPrice != nil:
		s.maxPrice = sdk.NewDecCoinFromDec(types.Denom, s.fixedPrice.Amount.MulInt64(raiseFactor))
	default:
		s.maxPrice = maxNodeGasPrice
	}
	return nil
}

// GasPrice returns what the signer pays for a unit of gas while blocks have room.
func (s *Signer) GasPrice(ctx context.Context) (sdk.DecCoin, error) {
	terms, err := s.loadTerms(ctx)
	if err != nil {
		return sdk.DecCoin{}, err
	}
	return terms.gasPrice, nil
}

func (s *Signer) gasPrice(ctx context.Context) (sdk.DecCoin, error) {
	if s.fixedPrice != nil {
		return *s.fixedPrice, nil
	}
	config, err := nodeservice.NewServiceClient(s.client).Config(ctx, &nodeservice.ConfigRequest{})
	if err != nil {
		return sdk.DecCoin{}, err
	}
	prices, err := sdk.ParseDecCoins(config.MinimumGasPrice)
	if err != nil {
		return sdk.DecCoin{}, fmt.Errorf("node %s asks the malformed gas price %.100q",
			s.client.Node(), config.MinimumGasPrice)
	}
	price := sdk.NewDecCoinFromDec(types.Denom, prices.AmountOf(types.Denom))
	if s.maxPrice.IsLT(price) {
		return sdk.DecCoin{}, fmt.Errorf(
			"node %s asks %s for a unit of gas; to pay more than %s, set the gas price yourself",
			s.client.Node(), price, s.maxPrice)
	}
	return price, nil
}

// outbid returns the price to offer next if the node's blocks are full. A node of the first release,
// which takes no notice of prices, does not answer.
func (s *Signer) outbid(ctx context.Context, last offer) (price sdk.DecCoin, crowded bool) {
	answer, err := s.client.query(ctx, nodequery.GasPrice, strconv.AppendUint(nil, last.gas, 10), 0)
	if err != nil {
		return price, false
	}
	toBeat, err := math.LegacyNewDecFromStr(string(answer.Value))
	if err != nil {
		return price, false
	}
	raised := math.LegacyMaxDec(math.LegacyMinDec(toBeat, s.maxPrice.Amount).Mul(outbidFactor), leastRaised)
	return sdk.NewDecCoinFromDec(types.Denom,
			math.LegacyMaxDec(last.price.Amount, math.LegacyMinDec(raised, s.maxPrice.Amount))),
		true
}

func feeFor(gas uint64, price sdk.DecCoin) txtypes.Fee {
	amount := price.Amount.MulInt(math.NewIntFromUint64(gas)).Ceil().TruncateInt()
	return txtypes.Fee{GasLimit: gas, Amount: sdk.NewCoins(types.Coin(amount))}
}
