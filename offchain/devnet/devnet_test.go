package devnet

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/tomlfile"
)

func TestBadOptionsAreNamed(t *testing.T) {
	for want, opts := range map[string]Options{
		"--validators is 0":                {Validators: new(0)},
		"--providers is -1":                {Providers: new(-1)},
		"ports; a devnet has 200":          {Providers: new(199)},
		"--base-port is 65500":             {BasePort: new(65500)},
		"--block-time is 0s":               {BlockTime: new(time.Duration(0))},
		"must look like epoch_blocks=20":   {Params: []string{"epoch_blocks"}},
		`no parameter "epochs"; there are`: {Params: []string{"epochs=1"}},
		`no module "wasm"`:                 {Params: []string{"wasm.limit=1"}},
		"must be a whole number":           {Params: []string{"epoch_blocks=-1"}},
		"must be a decimal number":         {Params: []string{"slash_fraction=half"}},
		"is not a duration":                {Params: []string{"block_time=5"}},
		"must be true or false":            {Params: []string{"gov.burn_vote_veto=maybe"}},
		"epoch_blocks is 1":                {Params: []string{"epoch_blocks=1"}},
		"max_misses is 3":                  {Params: []string{"miss_window_epochs=3"}},
	} {
		_, err := newLayout(opts)
		require.ErrorContains(t, err, want)
	}
}

func TestParamsAreCheckedTogether(t *testing.T) {
	l, err := newLayout(Options{Params: []string{"max_misses=020", "nilstore.miss_window_epochs=1_000", "price=5", "price=6", "block_time=1.5s"}})
	require.NoError(t, err)
	params := l.genesis.Params()
	require.EqualValues(t, 20, params.MaxMisses)
	require.EqualValues(t, 1000, params.MissWindowEpochs)
	require.EqualValues(t, 6, params.Price.Int64())
	require.Equal(t, 1500*time.Millisecond, params.BlockTime)
}

func TestChildrenGetTheProverButNoOtherSetting(t *testing.T) {
	given := []string{"PATH=/bin", "NILCHAIN_NODE=x", "NILCHAIN_PROVER=portable", "NILCHAIN_PROVERB=x"}
	require.Equal(t, []string{"PATH=/bin", "NILCHAIN_PROVER=portable"}, slices.DeleteFunc(given, isSetting))
}

func TestForeignHomes(t *testing.T) {
	homeWith := func(file, content string) string {
		home := t.TempDir()
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(home, file)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(home, file), []byte(content), 0o600))
		return home
	}
	for _, home := range []string{
		homeWith("config/genesis.json", "{}"),
		homeWith("provider.toml", ""),
		homeWith("devnet/notes.txt", ""),
		homeWith("config/client.toml", "\ufeffchain-id = \"nilchain-1\"\r\n"),
		homeWith("config/client.toml", `node = "https://rpc.example"`),
	} {
		require.ErrorContains(t, checkRequest(home, Options{}), "another chain")
	}
	require.ErrorContains(t, checkRequest(homeWith("devnet/plan.json", `{"version": 4}`), Options{}), "format 4")

	// A deleted devnet's settings give way, and the user's own stay.
	home := homeWith("config/client.toml", "chain-id = \""+chainIDPrefix+"old\"\noutput = \"json\"")
	require.NoError(t, checkRequest(home, Options{}))
	l, err := newLayout(Options{})
	require.NoError(t, err)
	require.NoError(t, l.setUpClient(home, clientKey))
	settings, err := tomlfile.Read(clientSettingsPath(home))
	require.NoError(t, err)
	require.Equal(t, l.ChainID, settings["chain-id"])
	require.Equal(t, "json", settings["output"])
}
