package root

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
)

// rpcTimeoutSeconds bounds one call to a node that accepts it and stays silent.
const rpcTimeoutSeconds = 60

// configureClient settles each client setting from, in falling order, its
// flag, the environment, client.toml and its default.
func configureClient(cmd *cobra.Command, ctx client.Context) (client.Context, error) {
	values, err := readClientConfig(ctx.HomeDir, cmd.ErrOrStderr())
	if err != nil {
		return ctx, err
	}
	for _, s := range settings {
		flag := s.flagOf(cmd)
		if values[s.key], err = s.resolve(flag, values[s.key]); err != nil {
			return ctx, err
		}
		if flag != nil && values[s.key] != "" {
			if err := flag.Value.Set(values[s.key]); err != nil {
				return ctx, fmt.Errorf("%s: %w", s.key, err)
			}
		}
	}

	if values[keyNode], err = chooseNode(cmd, values[keyNode]); err != nil {
		return ctx, err
	}
	first, _, _ := strings.Cut(values[keyNode], ",")
	node, err := rpchttp.NewWithTimeout(first, "/websocket", rpcTimeoutSeconds)
	if err != nil {
		return ctx, fmt.Errorf("node %q: %w", values[keyNode], err)
	}
	keyringDir, _ := cmd.Flags().GetString(flags.FlagKeyringDir)
	ctx = ctx.WithNodeURI(values[keyNode]).
		WithClient(node).
		WithChainID(values[keyChainID]).
		WithOutputFormat(values[keyOutput]).
		WithBroadcastMode(values[keyBroadcastMode]).
		WithKeyringDir(cmp.Or(keyringDir, ctx.HomeDir))
	keys, err := client.NewKeyringFromBackend(ctx, values[keyBackend])
	if err != nil {
		return ctx, fmt.Errorf("open the keyring: %w", err)
	}
	ctx = ctx.WithKeyring(keys)

	// Where there is no --from to carry the default key, the SDK would
	// announce it on stdout.
	if cmd.Flags().Lookup(flags.FlagFrom) == nil {
		return ctx, nil
	}
	return ctx.WithKeyringDefaultKeyName(values[keyDefaultKey]), nameDryRunSigner(cmd, ctx, values[keyDefaultKey])
}

// chooseNode settles on one node of a list for the SDK's commands, which cannot take several.
func chooseNode(cmd *cobra.Command, nodes string) (string, error) {
	flag := cmd.Flags().Lookup(flags.FlagNode)
	first, _, several := strings.Cut(nodes, ",")
	if !several || flag == nil || !slices.Contains([]string{"query", "tx", "status"}, topLevel(cmd).Name()) {
		return nodes, nil
	}
	// If none answers, the command says so, unless it turns out to need none.
	if c, err := chain.Dial(cmd.Context(), nodes); err == nil {
		first = c.NodeURL()
		defer c.Close()
	} else if !errors.Is(err, chain.ErrUnreachable) {
		return "", err
	}
	return first, flag.Value.Set(first)
}

// flagOf returns the flag through which the setting reaches cmd, if any.
func (s setting) flagOf(cmd *cobra.Command) *pflag.Flag {
	flag := cmd.Flags().Lookup(s.flag)
	switch {
	case s.key == keyGasPrices && cmd.Flags().Changed(flags.FlagFees):
		return nil // the SDK refuses a fee together with a gas price
	case s.key == keyOutput && topLevel(cmd).Name() == "snapshots":
		return nil // there --output names a file
	default:
		return flag
	}
}

// resolve returns the setting's value, given its flag and its value in the file.
func (s setting) resolve(flag *pflag.Flag, stored string) (string, error) {
	value, source := stored, "client.toml: "+s.key
	variable := envPrefix + "_" + strings.ToUpper(strings.ReplaceAll(s.key, "-", "_"))
	if text := os.Getenv(variable); text != "" {
		value, source = text, "$"+variable
	}
	if flag != nil && flag.Changed {
		value, source = flag.Value.String(), "--"+s.flag
	}
	value, err := s.normalize(value)
	if err != nil {
		return "", fmt.Errorf("%s: %w", source, err)
	}
	return cmp.Or(value, s.fallback), nil
}

// nameDryRunSigner swaps a key's name for its address, the only form that the
// SDK takes in a dry run.
func nameDryRunSigner(cmd *cobra.Command, ctx client.Context, from string) error {
	if from == "" || !isSet(cmd, flags.FlagDryRun) {
		return nil
	}
	if _, err := sdk.AccAddressFromBech32(from); err == nil {
		return nil
	}
	address, _, _, err := client.GetFromFields(ctx, ctx.Keyring, from)
	if err != nil {
		return fmt.Errorf("--from: %w", err)
	}
	return cmd.Flags().Set(flags.FlagFrom, address.String())
}

// setDefault sets a flag if the command has it and the user left it alone.
func setDefault(cmd *cobra.Command, name, value string) error {
	if flag := cmd.Flags().Lookup(name); flag != nil && !flag.Changed {
		return flag.Value.Set(value)
	}
	return nil
}

func isSet(cmd *cobra.Command, name string) bool {
	value, _ := cmd.Flags().GetBool(name)
	return value
}
