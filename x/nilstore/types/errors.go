package types

import errorsmod "cosmossdk.io/errors"

// Errors that callers act on. The codes are part of the protocol.
var (
	ErrInvalid          = errorsmod.Register(ModuleName, 2, "invalid input")
	ErrUnauthorized     = errorsmod.Register(ModuleName, 3, "not authorised")
	ErrProviderNotFound = errorsmod.Register(ModuleName, 4, "no such provider")
	ErrProviderExists   = errorsmod.Register(ModuleName, 5, "provider is already registered")
	ErrProviderStatus   = errorsmod.Register(ModuleName, 6, "not possible in the provider's status")
	ErrBondTooSmall     = errorsmod.Register(ModuleName, 7, "bond is too small")
	ErrTooFewProviders  = errorsmod.Register(ModuleName, 8, "too few providers")
	ErrDealNotFound     = errorsmod.Register(ModuleName, 9, "no such deal")
	ErrDealPending      = errorsmod.Register(ModuleName, 10, "a deal for this file is already pending")
	ErrDealStatus       = errorsmod.Register(ModuleName, 11, "not possible in the deal's status")
	ErrPriceTooHigh     = errorsmod.Register(ModuleName, 12, "price is too high")
	ErrRootsMismatch    = errorsmod.Register(ModuleName, 13, "MDU roots do not match")
	ErrNotAssigned      = errorsmod.Register(ModuleName, 14, "slot is not assigned to the provider")
	ErrNoChallenge      = errorsmod.Register(ModuleName, 15, "no open challenge")
	ErrInvalidProof     = errorsmod.Register(ModuleName, 16, "invalid proof")
	ErrNothingOwed      = errorsmod.Register(ModuleName, 17, "nothing to withdraw")
	ErrNotFound         = errorsmod.Register(ModuleName, 18, "not found")
	ErrWrongSegment     = errorsmod.Register(ModuleName, 19, "not the next history segment")
	ErrDealExists       = errorsmod.Register(ModuleName, 20, "the owner already has a deal for this file")
	ErrDemandExists     = errorsmod.Register(ModuleName, 21, "the slot has enough unanswered demands")
	ErrNameChanged      = errorsmod.Register(ModuleName, 22, "the name has changed")
	ErrPinNotFound      = errorsmod.Register(ModuleName, 23, "no such pin")
)
