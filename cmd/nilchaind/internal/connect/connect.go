// Package connect gives commands a chain client and a signer, from the flags,
// the environment and client.toml that the root command has settled.
package connect

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/offchain/chain"
)

// allowPrivate names a flag and a key of client.toml.
const allowPrivate = "allow-private-endpoints"

// AddQueryFlags adds the flags of a command that only reads the chain.
func AddQueryFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.String(flags.FlagNode, "", "a node's RPC address (default: node in client.toml)")
	f.StringP(flags.FlagOutput, "o", flags.OutputFormatText, "text or json")
	f.Bool(allowPrivate, false, "contact providers at loopback and private addresses")
}

// AddFlags adds the flags of a command that also uses a key.
func AddFlags(cmd *cobra.Command) {
	AddQueryFlags(cmd)
	f := cmd.Flags()
	f.String(flags.FlagFrom, "", "the name or address of your key (default: keyring-default-keyname in client.toml)")
	f.String(flags.FlagKeyringBackend, "", "where keys are kept: os, file, kwallet, pass or test (default: as in client.toml)")
	f.String(flags.FlagGasPrices, "", "the price of a unit of gas, such as 0.001unil (default: the node's minimum)")
}

// Client connects to the node. It fails if the home is set up for another chain
// than the node's. The caller closes the client.
func Client(cmd *cobra.Command) (*chain.Client, error) {
	settings := client.GetClientContextFromCmd(cmd)
	c, err := chain.Dial(cmd.Context(), cmp.Or(flagText(cmd, flags.FlagNode), settings.NodeURI))
	if err != nil {
		return nil, err
	}
	if settings.ChainID != "" && settings.ChainID != c.ChainID() {
		c.Close()
		return nil, fmt.Errorf("node %s is on chain %q, but chain-id is set to %q", c.Node(), c.ChainID(), settings.ChainID)
	}
	return c, nil
}

// Signer returns a signer for --from, or else for the home's default key.
func Signer(cmd *cobra.Command, c *chain.Client) (*chain.Signer, error) {
	settings := client.GetClientContextFromCmd(cmd)
	from := cmp.Or(flagText(cmd, flags.FlagFrom), settings.KeyringDefaultKeyName)
	if from == "" {
		return nil, errors.New("no key to sign with: pass --from, or set keyring-default-keyname in client.toml")
	}
	return c.NewSigner(chain.SignerConfig{Keyring: settings.Keyring, KeyName: from, GasPrices: flagText(cmd, flags.FlagGasPrices)})
}

// JSON reports whether the user wants results as JSON.
func JSON(cmd *cobra.Command) bool {
	return strings.EqualFold(flagText(cmd, flags.FlagOutput), flags.OutputFormatJSON)
}

// AllowPrivate reports whether endpoints read from the chain may be loopback or
// private addresses. The flag decides, or else client.toml; the default is no.
func AllowPrivate(cmd *cobra.Command) bool {
	text := flagText(cmd, allowPrivate)
	if !cmd.Flags().Changed(allowPrivate) {
		// The root command has already refused a file that does not parse.
		data, _ := os.ReadFile(filepath.Join(client.GetClientContextFromCmd(cmd).HomeDir, "config", "client.toml"))
		var table map[string]any
		_ = toml.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), &table)
		text = fmt.Sprint(table[allowPrivate])
	}
	allowed, _ := strconv.ParseBool(strings.TrimSpace(text))
	return allowed
}

func flagText(cmd *cobra.Command, name string) string {
	if flag := cmd.Flag(name); flag != nil {
		return flag.Value.String()
	}
	return ""
}
