package chain

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/bech32"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
)

const addressPrefix = "nil"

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
	// MaxGasPrice is the most that is offered when blocks are full. If empty, it
	// is ten times GasPrices, or 0.1unil if that is empty too.
	MaxGasPrice string
}

// Signer sends transactions with one key. Any number of goroutines, signers and
// processes may use that key at once.
type Signer struct {
	client              *Client
	keyName             string
	publicKey           *codectypes.Any
	keyAddress, granter string
	fixedPrice          *sdk.DecCoin
	maxPrice            sdk.DecCoin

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
		return nil, fmt.Errorf("key %q is of the type %s; this needs a private key in the keyring",
			record.Name, record.GetType())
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
	if err := s.setPrices(cfg); err != nil {
		return nil, err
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
	account, err := authtypes.NewQueryClient(s.client).AccountInfo(ctx,
		&authtypes.QueryAccountInfoRequest{Address: s.keyAddress})
	if IsNotFound(err) {
		return nil, reject(sdkerrors.RootCodespace, sdkerrors.ErrInsufficientFunds.ABCICode(), fmt.Sprintf(
			"key %q has no account on chain %s; send coins to %s first: insufficient funds",
			s.keyName, s.client.chainID, s.keyAddress))
	}
	if err != nil {
		return nil, err
	}
	if account.Info == nil {
		return nil, fmt.Errorf("node %s does not describe the account %s", s.client.Node(), s.keyAddress)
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

// draft returns an unordered transaction with a blank signature.
func (s *Signer) draft(msgs []*codectypes.Any, expiry time.Time, fee txtypes.Fee) (*txtypes.TxRaw, error) {
	body, err := (&txtypes.TxBody{Messages: msgs, Unordered: true, TimeoutTimestamp: &expiry}).Marshal()
	if err != nil {
		return nil, err
	}
	mode := &txtypes.ModeInfo{
		Sum: &txtypes.ModeInfo_Single_{Single: &txtypes.ModeInfo_Single{Mode: signing.SignMode_SIGN_MODE_DIRECT}},
	}
	signers := []*txtypes.SignerInfo{{PublicKey: s.publicKey, ModeInfo: mode}}
	auth, err := (&txtypes.AuthInfo{SignerInfos: signers, Fee: &fee}).Marshal()
	if err != nil {
		return nil, err
	}
	return &txtypes.TxRaw{BodyBytes: body, AuthInfoBytes: auth, Signatures: [][]byte{{}}}, nil
}

func (s *Signer) sign(tx *txtypes.TxRaw, accountNumber uint64) (cmttypes.Tx, error) {
	doc, err := (&txtypes.SignDoc{
		BodyBytes: tx.BodyBytes, AuthInfoBytes: tx.AuthInfoBytes,
		ChainId: s.client.chainID, AccountNumber: accountNumber,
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
