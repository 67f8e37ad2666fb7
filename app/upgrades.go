package app

import (
	"context"
	"errors"
	"regexp"
	"strconv"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/types/module"
)

const (
	stateFormat = 3
	// formatUpgrade names the upgrade to that format. Any build can carry it out, whatever its version, and from
	// any earlier format. It cannot carry out an earlier format's, as it would not stop at that format.
	formatUpgrade = "format-3"
)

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
func (m *migrator) setUpgradeHandlers(version string) error {
	migrate := func(ctx context.Context, _ upgradetypes.Plan, from module.VersionMap) (module.VersionMap, error) {
		return m.runMigrations(ctx, from)
	}
	m.UpgradeKeeper.SetUpgradeHandler(formatUpgrade, migrate)
	if own, _ := series(version); own != "" {
		m.UpgradeKeeper.SetUpgradeHandler(own, migrate)
	}
	ctx := m.base.NewUncachedContext(false, cmtproto.Header{})
	last, _, err := m.UpgradeKeeper.GetLastCompletedUpgrade(ctx)
	if err != nil {
		return err
	}
	if seriesName.MatchString(last) && isLater(version, last) || isKnownFormat(last) || isMisnamed(last) {
		m.UpgradeKeeper.SetUpgradeHandler(last, migrate)
	}
	plan, err := m.UpgradeKeeper.GetUpgradePlan(ctx)
	if errors.Is(err, upgradetypes.ErrNoUpgradePlanFound) {
		return nil
	}
	if isMisnamed(plan.Name) {
		m.UpgradeKeeper.SetUpgradeHandler(plan.Name, migrate)
	}
	return err
}

// isMisnamed reports a name that belongs to no release. Format 1 let a plan have one, and any build
// carries such a plan out, since the chain would otherwise stay halted at it.
func isMisnamed(name string) bool {
	return name != "" && !seriesName.MatchString(name) && !formatName.MatchString(name)
}
