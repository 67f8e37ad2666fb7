package chain

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"cosmossdk.io/math"

	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/bech32"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

const addressPrefix = "nil"

// maxNodeGasPrice is the most that a signer pays on a node's word alone.
var maxNodeGasPrice = sdk.NewDecCoinFromDec(types.Denom, math.LegacyNewDecWithPrec(1, 1))

// SignerConfig says who signs and what they pay.
type SignerConfig struct {
	Keyring keyring.Keyring
	// KeyName is the name or the address of the key that signs and pays fees.
	KeyName string
	// Granter, if set, is the address for which the key acts through x/authz.
	Granter string
	// GasPrices is the price of a unit of gas, such as "0.001unil". If empty,
	// it is the node's minimum, which may be at most 0.1unil.
	GasPrices string
}

// Signer sends transactions with one key. Any number of goroutines, signers and
// processes may use that key at once.
type Signer struct {
	client              *Client
	keyName             string
	publicKey           *codectypes.Any
	keyAddress, granter string
	fixedPrice          *sdk.DecCoin

	// mu guards the keyring, whose backends are not all safe for concurrent
	// use, and what has been learnt from the node.
	mu      sync.Mutex
	keyring keyring.Keyring
	terms   *terms
}

// terms is what a signature and a fee need from the node.
type terms struct {
	accountNumber uint64
	gasPrice      sdk.DecCoin
}

// NewSigner checks the configuration and finds the key. It asks the node nothing.
func (c *Client) NewSigner(cfg SignerConfig) (*Signer, error) {
	record, err := findKey(cfg.Keyring, strings.TrimSpace(cfg.KeyName))
	if err != nil {
		return nil, err
	}
	if record.GetType() != keyring.TypeLocal {
		return nil, fmt.Errorf("key %q is of the type %s; this needs a private key in the keyring", record.Name, record.GetType())
	}
	address, err := record.GetAddress()
	if err != nil {
		return nil, fmt.Errorf("key %q: %w", record.Name, err)
	}
	s := &Signer{client: c, keyring: cfg.Keyring, keyName: record.Name, publicKey: record.PubKey}
	if s.keyAddress, err = bech32.ConvertAndEncode(addressPrefix, address); err != nil {
		return nil, fmt.Errorf("key %q: %w", record.Name, err)
	}
	if granter := strings.ToLower(strings.TrimSpace(cfg.Granter)); granter != "" && granter != s.keyAddress {
		if _, err := sdk.GetFromBech32(granter, addressPrefix); err != nil {
			return nil, fmt.Errorf("the granter %.100q is not an address: %w", cfg.Granter, err)
		}
		s.granter = granter
	}
	if text := strings.TrimSpace(cfg.GasPrices); text != "" {
		price, err := sdk.ParseDecCoin(text)
		if err != nil || price.Denom != types.Denom || price.Amount.GT(math.LegacyNewDec(1<<62)) {
			return nil, fmt.Errorf("the gas price %.100q must look like 0.001%s", text, types.Denom)
		}
		s.fixedPrice = &price
	}
	return s, nil
}

func findKey(keys keyring.Keyring, name string) (*keyring.Record, error) {
	if keys == nil || name == "" {
		return nil, errors.New("no key to sign with is given")
	}
	record, err := keys.Key(name)
	if address, notAddress := sdk.GetFromBech32(name, addressPrefix); err != nil && notAddress == nil {
		record, err = keys.KeyByAddress(sdk.AccAddress(address))
	}
	if errors.Is(err, sdkerrors.ErrKeyNotFound) {
		return nil, fmt.Errorf("the %s keyring has no key %q", keys.Backend(), name)
	}
	if err != nil {
		return nil, fmt.Errorf("read key %q: %w", name, err)
	}
	return record, nil
}

// Address returns the address to put in messages: the granter's, if there is
// one, or else the key's.
func (s *Signer) Address() string {
	if s.granter != "" {
		return s.granter
	}
	return s.keyAddress
}

// KeyAddress returns the address of the key, which pays the fees.
func (s *Signer) KeyAddress() string { return s.keyAddress }

// GasPrice returns what the signer pays for a unit of gas.
func (s *Signer) GasPrice(ctx context.Context) (sdk.DecCoin, error) {
	terms, err := s.loadTerms(ctx)
	if err != nil {
		return sdk.DecCoin{}, err
	}
	return terms.gasPrice, nil
}

// pack prepares msgs for a transaction's body.
func (s *Signer) pack(msgs []sdk.Msg) ([]*codectypes.Any, error) {
	if len(msgs) == 0 {
		return nil, errors.New("a transaction needs a message")
	}
	packed, err := txtypes.SetMsgs(msgs)
	if err != nil || s.granter == "" {
		return packed, err
	}
	return txtypes.SetMsgs([]sdk.Msg{&authz.MsgExec{Grantee: s.keyAddress, Msgs: packed}})
}

func (s *Signer) loadTerms(ctx context.Context) (*terms, error) {
	s.mu.Lock()
	known := s.terms
	s.mu.Unlock()
	if known != nil {
		return known, nil
	}
	account, err := authtypes.NewQueryClient(s.client).AccountInfo(ctx, &authtypes.QueryAccountInfoRequest{Address: s.keyAddress})
	if IsNotFound(err) {
		return nil, reject(sdkerrors.RootCodespace, sdkerrors.ErrInsufficientFunds.ABCICode(), fmt.Sprintf(
			"key %q has no account on chain %s; send coins to %s first: insufficient funds", s.keyName, s.client.chainID, s.keyAddress))
	}
	if err != nil {
		return nil, err
	}
	if account.Info == nil {
		return nil, fmt.Errorf("node %s does not describe the account %s", s.client.node.name, s.keyAddress)
	}
	price, err := s.gasPrice(ctx)
	if err != nil {
		return nil, err
	}
	known = &terms{accountNumber: account.Info.AccountNumber, gasPrice: price}
	s.setTerms(known)
	return known, nil
}

func (s *Signer) setTerms(t *terms) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.terms = t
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
		return sdk.DecCoin{}, fmt.Errorf("node %s asks the malformed gas price %.100q", s.client.node.name, config.MinimumGasPrice)
	}
	price := sdk.NewDecCoinFromDec(types.Denom, prices.AmountOf(types.Denom))
	if maxNodeGasPrice.IsLT(price) {
		return sdk.DecCoin{}, fmt.Errorf("node %s asks %s for a unit of gas; to pay more than %s, set the gas price yourself",
			s.client.node.name, price, maxNodeGasPrice)
	}
	return price, nil
}

func (t *terms) fee(gas uint64) txtypes.Fee {
	amount := t.gasPrice.Amount.MulInt(math.NewIntFromUint64(gas)).Ceil().TruncateInt()
	return txtypes.Fee{GasLimit: gas, Amount: sdk.NewCoins(types.Coin(amount))}
}

// draft returns an unordered transaction with a blank signature.
func (s *Signer) draft(msgs []*codectypes.Any, expiry time.Time, fee txtypes.Fee) (*txtypes.TxRaw, error) {
	body, err := (&txtypes.TxBody{Messages: msgs, Unordered: true, TimeoutTimestamp: &expiry}).Marshal()
	if err != nil {
		return nil, err
	}
	mode := &txtypes.ModeInfo{Sum: &txtypes.ModeInfo_Single_{Single: &txtypes.ModeInfo_Single{Mode: signing.SignMode_SIGN_MODE_DIRECT}}}
	auth, err := (&txtypes.AuthInfo{SignerInfos: []*txtypes.SignerInfo{{PublicKey: s.publicKey, ModeInfo: mode}}, Fee: &fee}).Marshal()
	if err != nil {
		return nil, err
	}
	return &txtypes.TxRaw{BodyBytes: body, AuthInfoBytes: auth, Signatures: [][]byte{{}}}, nil
}

func (s *Signer) sign(tx *txtypes.TxRaw, accountNumber uint64) (cmttypes.Tx, error) {
	doc, err := (&txtypes.SignDoc{
		BodyBytes: tx.BodyBytes, AuthInfoBytes: tx.AuthInfoBytes, ChainId: s.client.chainID, AccountNumber: accountNumber,
	}).Marshal()
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if tx.Signatures[0], _, err = s.keyring.Sign(s.keyName, doc, signing.SignMode_SIGN_MODE_DIRECT); err != nil {
		return nil, fmt.Errorf("sign with key %q: %w", s.keyName, err)
	}
	return tx.Marshal()
}
