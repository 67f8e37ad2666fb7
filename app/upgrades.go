package app

import (
	"context"
	"regexp"
	"slices"
	"strconv"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/types/module"
)

// formatUpgrade names the upgrade to state format 2. Any build can carry it out, whatever its version.
const formatUpgrade = "format-2"

var releaseForm = regexp.MustCompile(`^v(\d{1,9})\.(\d{1,9})\b`)

// series returns the name and the two numbers of a version's series: v1.2 for v1.2.3. Releases of
// one series run blocks alike. It returns no name for a version such as "devel".
func series(version string) (name string, numbers []int) {
	match := releaseForm.FindStringSubmatch(version)
	if match == nil {
		return "", nil
	}
	for _, digits := range match[1:] {
		n, _ := strconv.Atoi(digits) // nine digits fit
		numbers = append(numbers, n)
	}
	return match[0], numbers
}

// setUpgradeHandlers lets a release carry out the upgrade that is named after its series or its
// format, by running the modules' migrations. x/upgrade also wants a handler for the last upgrade, as
// a sign that the program is not older than the state.
func (app *App) setUpgradeHandlers(version string) error {
	migrate := func(ctx context.Context, _ upgradetypes.Plan, from module.VersionMap) (module.VersionMap, error) {
		return app.runMigrations(ctx, from)
	}
	app.UpgradeKeeper.SetUpgradeHandler(formatUpgrade, migrate)
	own, ownNumbers := series(version)
	if own == "" {
		return nil
	}
	app.UpgradeKeeper.SetUpgradeHandler(own, migrate)
	last, _, err := app.UpgradeKeeper.GetLastCompletedUpgrade(app.NewUncachedContext(false, cmtproto.Header{}))
	if name, numbers := series(last); name != "" && slices.Compare(numbers, ownNumbers) < 0 {
		app.UpgradeKeeper.SetUpgradeHandler(last, migrate)
	}
	return err
}
