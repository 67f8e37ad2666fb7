package autocmd

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/cosmos/cosmos-sdk/client"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/bech32"
)

// addressKind writes the bytes of an address under one of the chain's prefixes.
type addressKind func([]byte) string

// addressKinds are the kinds that a field can declare.
var addressKinds = map[string]addressKind{
	"cosmos.AddressString":          func(b []byte) string { return sdk.AccAddress(b).String() },
	"cosmos.ValidatorAddressString": func(b []byte) string { return sdk.ValAddress(b).String() },
	"cosmos.ConsensusAddressString": func(b []byte) string { return sdk.ConsAddress(b).String() },
}

// parse takes an address, a public key in JSON or the name of a key. An
// address keeps its prefix, because some SDK fields declare the wrong kind.
func (kind addressKind) parse(ctx client.Context, text string) (json.RawMessage, error) {
	_, _, notAddress := bech32.DecodeAndConvert(text)
	if notAddress == nil {
		return json.Marshal(strings.ToLower(text))
	}
	if strings.HasPrefix(text, "{") {
		var key cryptotypes.PubKey
		if err := ctx.Codec.UnmarshalInterfaceJSON([]byte(text), &key); err != nil {
			return nil, fmt.Errorf("invalid public key: %w", err)
		}
		return json.Marshal(kind(key.Address()))
	}
	if ctx.Keyring != nil {
		if record, err := ctx.Keyring.Key(text); err == nil {
			address, err := record.GetAddress()
			if err != nil {
				return nil, err
			}
			return json.Marshal(kind(address))
		}
	}
	return nil, fmt.Errorf("%q is neither the name of a key nor an address (%w)", text, notAddress)
}
