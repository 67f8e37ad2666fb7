package app

import (
	"context"
	"regexp"
	"slices"
	"strconv"

	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"

	upgradetypes "cosmossdk.io/x/upgrade/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/x/authz"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
)

// A chain stops at a plan's height until a program with a handler of that name takes over, and stops
// at once if the running program has one. A plan must therefore be named as a later release would be.

var (
	seriesName = regexp.MustCompile(`^v(0|[1-9]\d{0,8})\.(0|[1-9]\d{0,8})$`)
	formatName = regexp.MustCompile(`^format-([1-9]\d{0,8})$`)
)

// checkUpgradeName depends on the state alone, and so is a rule of consensus.
func (app *App) checkUpgradeName(ctx context.Context, name string) error {
	if isKnownFormat(name) {
		return sdkerrors.ErrInvalidRequest.Wrapf(
			"the upgrade %q would halt the chain, whose state has format %d already",
			name, stateFormat)
	}
	if formatName.MatchString(name) {
		return nil
	}
	if !seriesName.MatchString(name) {
		return sdkerrors.ErrInvalidRequest.Wrapf("no release can run an upgrade named %.64q; name it after a series, "+
			"such as v1.3, or a state format, such as format-%d",
			name, stateFormat+1)
	}
	last, _, err := app.UpgradeKeeper.GetLastCompletedUpgrade(ctx)
	if err == nil && !isLater(name, last) {
		err = sdkerrors.ErrInvalidRequest.Wrapf("the upgrade %q must be to a later series than the last, %q",
			name, last)
	}
	return err
}

// isKnownFormat reports the name of this program's state format, or of an earlier one.
func isKnownFormat(name string) bool {
	match := formatName.FindStringSubmatch(name)
	if match == nil {
		return false
	}
	format, _ := strconv.Atoi(match[1]) // nine digits fit
	return format <= stateFormat
}

// isLater compares the series of two versions. One that has no series is the earlier.
func isLater(version, than string) bool {
	_, a := series(version)
	_, b := series(than)
	return slices.Compare(a, b) > 0
}

// checkProposedUpgrades refuses a proposal whose upgrade could not work, before anyone votes on it. It
// also goes by this program's version, which differs between nodes, so it is not for blocks.
func (app *App) checkProposedUpgrades(ctx sdk.Context, msgs []sdk.Msg) (err error) {
	for _, msg := range msgs {
		var inner []sdk.Msg
		switch msg := msg.(type) {
		case *authz.MsgExec:
			inner, err = msg.GetMessages()
		case *govv1.MsgSubmitProposal:
			inner, err = msg.GetMsgs()
		case *upgradetypes.MsgSoftwareUpgrade:
			err = app.checkProposedName(ctx, msg.Plan.Name)
		case *clienttypes.MsgIBCSoftwareUpgrade:
			err = app.checkProposedName(ctx, msg.Plan.Name)
		}
		if err == nil {
			err = app.checkProposedUpgrades(ctx, inner)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (app *App) checkProposedName(ctx sdk.Context, name string) error {
	err := app.checkUpgradeName(ctx, name)
	if err == nil && seriesName.MatchString(name) && !isLater(name, app.Version()) {
		err = sdkerrors.ErrInvalidRequest.Wrapf("the upgrade %q must be to a later series than this node's release, %s",
			name, app.Version())
	}
	return err
}

type checkedUpgrades struct {
	upgradetypes.MsgServer
	app *App
}

func (u checkedUpgrades) SoftwareUpgrade(
	ctx context.Context, msg *upgradetypes.MsgSoftwareUpgrade,
) (*upgradetypes.MsgSoftwareUpgradeResponse, error) {
	if err := u.app.checkUpgradeName(ctx, msg.Plan.Name); err != nil {
		return nil, err
	}
	return u.MsgServer.SoftwareUpgrade(ctx, msg)
}
