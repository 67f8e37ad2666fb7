package app

import sdk "github.com/cosmos/cosmos-sdk/types"

// ExtendEvidenceAge lets a test do what the migration to format 3 does.
func (app *App) ExtendEvidenceAge(ctx sdk.Context) error { return app.migrator.extendEvidenceAge(ctx) }
