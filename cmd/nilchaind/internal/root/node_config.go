package root

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-viper/mapstructure/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/viper"
	"golang.org/x/term"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/tomlfile"
)

const keyAppBackend = "app-db-backend"

// otherNodeKeys are read, but are in no struct of defaults.
var otherNodeKeys = []string{keyHistoryMode, server.FlagIAVLSyncPruning, "grpc.historical-grpc-address-block-range"}

func cometConfigPath(home string) string { return filepath.Join(home, "config", "config.toml") }
func appConfigPath(home string) string   { return filepath.Join(home, "config", "app.toml") }

// configure gives a command the node's settings and a log on stderr.
func (n *node) configure(cmd *cobra.Command, home string) error {
	if name := cmd.Name(); name != "init" && name != "version" && name != "validate" {
		if _, err := os.Stat(cometConfigPath(home)); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("there is no node in %s; make one with 'nilchaind init'", home)
		}
	}
	v, err := readNodeConfig(cmd, home)
	if err != nil {
		return err
	}
	if err := checkAppConfig(v); err != nil {
		return fmt.Errorf("%s: %w", appConfigPath(home), err)
	}
	comet := app.DefaultCometConfig()
	if err = v.Unmarshal(comet); err == nil {
		err = comet.SetRoot(home).ValidateBasic()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", cometConfigPath(home), err)
	}
	// prune reads only its flags, and CometBFT's commands only the global viper.
	if err := setDefault(cmd, keyAppBackend, v.GetString(keyAppBackend)); err != nil {
		return err
	}
	if err := viper.MergeConfigMap(v.AllSettings()); err != nil {
		return err
	}

	if file, ok := cmd.ErrOrStderr().(*os.File); !ok || !term.IsTerminal(int(file.Fd())) {
		v.Set(flags.FlagLogNoColor, true)
	}
	// The other commands are brief, and only their errors are worth reading.
	if cmd.Name() != "start" {
		v.Set(flags.FlagLogLevel, "error")
	}
	ctx := server.NewContext(v, comet, nil)
	if ctx.Logger, err = server.CreateSDKLogger(ctx, cmd.ErrOrStderr()); err != nil {
		return fmt.Errorf("%s: %w", flags.FlagLogLevel, err)
	}
	n.logger, n.validatorKeyFile = ctx.Logger, comet.PrivValidatorKeyFile()
	cmd.SetContext(context.WithValue(cmd.Context(), server.ServerContextKey, ctx))
	return nil
}

// readNodeConfig layers, in rising order, the defaults, config.toml and
// app.toml, the environment and the flags.
func readNodeConfig(cmd *cobra.Command, home string) (*viper.Viper, error) {
	v := viper.New()
	for _, defaults := range []any{app.DefaultCometConfig(), app.DefaultAppConfig()} {
		var table map[string]any
		if err := mapstructure.Decode(defaults, &table); err != nil {
			return nil, err
		}
		if err := v.MergeConfigMap(table); err != nil {
			return nil, err
		}
	}
	known := append(v.AllKeys(), otherNodeKeys...)
	for _, path := range []string{cometConfigPath(home), appConfigPath(home)} {
		table, err := tomlfile.Read(path)
		if err != nil {
			return nil, err
		}
		warnOfUnknown(cmd.ErrOrStderr(), path, table, func(key string) bool {
			return slices.Contains(known, strings.ToLower(key)) || cmd.Flags().Lookup(key) != nil
		})
		if err := v.MergeConfigMap(table); err != nil {
			return nil, err
		}
	}
	v.SetEnvPrefix(envPrefix)
	v.SetEnvKeyReplacer(strings.NewReplacer(".", "_", "-", "_"))
	v.AutomaticEnv()
	v.Set(flags.FlagHome, home)
	return v, v.BindPFlags(cmd.Flags())
}

func checkAppConfig(v *viper.Viper) error {
	if _, err := serverconfig.GetConfig(v); err != nil {
		return err
	}
	if _, err := checkGasPrices(v.GetString(server.FlagMinGasPrices)); err != nil {
		return fmt.Errorf("%s: %w", server.FlagMinGasPrices, err)
	}
	if _, err := app.ParseHistoryMode(v.GetString(keyHistoryMode)); err != nil {
		return fmt.Errorf("%s: %w", keyHistoryMode, err)
	}
	want := app.DefaultAppConfig().AppDBBackend
	if backend := v.GetString(keyAppBackend); backend != "" && backend != want {
		return fmt.Errorf("%s is %q, but the chain's state can be kept only in %q", keyAppBackend, backend, want)
	}
	v.Set(keyAppBackend, want)
	return nil
}
