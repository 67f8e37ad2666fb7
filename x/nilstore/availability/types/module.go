// Package types has the availability module's messages, state and the rules that clients share with it.
package types

import (
	errorsmod "cosmossdk.io/errors"

	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/msgservice"

	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
)

// ModuleName names the module, its store and its account.
const ModuleName = "availability"

// Limits that are part of the protocol.
const (
	// MaxOpenCandidates bounds the candidates that take attestations at once.
	MaxOpenCandidates = 1024
	// MaxBitfieldBytes bounds the range of ids in one attestation or claim.
	MaxBitfieldBytes = 4096
	// MaxOpenChallenges bounds the challenges that one validator can be given at the usual bond.
	MaxOpenChallenges = 8
	// MaxRaisedChallenges bounds those beyond them, each at twice the bond of the one before.
	MaxRaisedChallenges = 16
	// MaxBackers bounds a group of backers.
	MaxBackers = 15
	// MaxPageSize bounds a page of a list query.
	MaxPageSize = 1000
)

// Errors that callers act on. The codes are part of the protocol.
var (
	ErrInvalid      = errorsmod.Register(ModuleName, 2, "invalid input")
	ErrUnauthorized = errorsmod.Register(ModuleName, 3, "not authorised")
	ErrNotFound     = errorsmod.Register(ModuleName, 4, "not found")
	ErrNotBacked    = errorsmod.Register(ModuleName, 5, "not backed")
	ErrExpired      = errorsmod.Register(ModuleName, 6, "the terms are out of date")
	ErrBusy         = errorsmod.Register(ModuleName, 7, "too much is under way; try again")
	ErrCostTooHigh  = errorsmod.Register(ModuleName, 8, "the cost is too high")
	ErrStatus       = errorsmod.Register(ModuleName, 9, "not possible in the candidate's status")
	ErrInvalidProof = errorsmod.Register(ModuleName, 10, "invalid proof")
	ErrNothingOwed  = errorsmod.Register(ModuleName, 11, "nothing to withdraw")
)

func messages() []sdk.Msg {
	return []sdk.Msg{
		&MsgRegister{}, &MsgSubmit{}, &MsgAttest{}, &MsgClaim{}, &MsgChallenge{}, &MsgAnswer{}, &MsgProveFraud{},
		&MsgWithdraw{}, &MsgUpdateParams{},
	}
}

// RegisterInterfaces makes the module's messages known to a registry.
func RegisterInterfaces(registry codectypes.InterfaceRegistry) {
	registry.RegisterImplementations((*sdk.Msg)(nil), messages()...)
	msgservice.RegisterMsgServiceDesc(registry, &_Msg_serviceDesc)
}

// RegisterLegacyAminoCodec registers the messages under the names in their amino.name options.
func RegisterLegacyAminoCodec(cdc *codec.LegacyAmino) {
	wiring.RegisterAmino(cdc, ModuleName, messages())
}

// WorkerMessages lists the type URLs that a validator grants to its worker's key. None of them can
// move the validator's funds.
func WorkerMessages() []string {
	return []string{
		sdk.MsgTypeURL(&MsgAttest{}), sdk.MsgTypeURL(&MsgClaim{}),
		sdk.MsgTypeURL(&MsgAnswer{}), sdk.MsgTypeURL(&MsgProveFraud{}),
	}
}

// CanonicalAddress checks an account address and returns the form that state uses.
func CanonicalAddress(field, address string) (string, error) {
	parsed, err := sdk.AccAddressFromBech32(address)
	if err != nil {
		return "", ErrInvalid.Wrapf("%s %.100q is not an account's address: %v", field, address, err)
	}
	return parsed.String(), nil
}
