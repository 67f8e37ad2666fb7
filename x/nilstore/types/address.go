package types

import sdk "github.com/cosmos/cosmos-sdk/types"

// CanonicalAddress checks an account address and returns its lower-case form, which state uses.
// The error names the field.
func CanonicalAddress(field, address string) (string, error) {
	parsed, err := sdk.AccAddressFromBech32(address)
	if err != nil {
		return "", ErrInvalid.Wrapf("%s %.100q is not an address: %v", field, address, err)
	}
	return parsed.String(), nil
}

func validateStoredAddress(field, address string) error {
	canonical, err := CanonicalAddress(field, address)
	if err == nil && canonical != address {
		return ErrInvalid.Wrapf("%s %q must be in lower case", field, address)
	}
	return err
}
