package root

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cosmos/cosmos-sdk/client/flags"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/tomlfile"
)

// The keys of client.toml.
const (
	keyChainID       = "chain-id"
	keyNode          = "node"
	keyBackend       = "keyring-backend"
	keyDefaultKey    = "keyring-default-keyname"
	keyGasPrices     = "gas-prices"
	keyOutput        = "output"
	keyBroadcastMode = "broadcast-mode"
)

// setting is a key of client.toml and the flag that overrides it.
type setting struct {
	key, flag, fallback, about string
	// check, if set, returns a value in its usual form or says what is wrong.
	check func(string) (string, error)
}

var settings = []setting{
	{keyChainID, flags.FlagChainID, "", "The chain that transactions are signed for.", nil},
	{
		keyNode, flags.FlagNode, "tcp://127.0.0.1:26657",
		"A node's RPC address, or several with commas between to fail over.", checkNodes,
	},
	{keyBackend, flags.FlagKeyringBackend, "os", "Where keys are kept: os, file, kwallet, pass, test or memory.",
		oneOf("os", "file", "kwallet", "pass", "test", "memory")},
	{keyDefaultKey, flags.FlagFrom, "", "The key that signs when there is no --from.", nil},
	{keyGasPrices, flags.FlagGasPrices, "", "What to pay for a unit of gas, such as 0.001unil.", checkGasPrices},
	{
		connect.FlagMaxGasPrice, connect.FlagMaxGasPrice, "",
		"The most to offer for a unit of gas when blocks are full. If empty, ten times gas-prices, or else 0.1unil.",
		checkGasPrices,
	},
	{keyOutput, flags.FlagOutput, "", "text or json. If empty, each command has its own default.",
		oneOf(flags.OutputFormatText, flags.OutputFormatJSON)},
	{keyBroadcastMode, flags.FlagBroadcastMode, flags.BroadcastSync,
		"sync waits for the node's first check; async does not.",
		oneOf(flags.BroadcastSync, flags.BroadcastAsync)},
	{
		connect.FlagAllowPrivate, connect.FlagAllowPrivate, "false",
		"true lets commands dial private addresses that they read from the chain.", checkBool,
	},
	{"aggregator", "", "", "The aggregator that the next setting is for.", nil},
	{"aggregator-token", "", "", "The token that put --aggregator shows to it.", nil},
}

func (s setting) normalize(value string) (string, error) {
	value = strings.TrimSpace(value)
	if value == "" || s.check == nil {
		return value, nil
	}
	return s.check(value)
}

func oneOf(choices ...string) func(string) (string, error) {
	return func(value string) (string, error) {
		if lower := strings.ToLower(value); slices.Contains(choices, lower) {
			return lower, nil
		}
		return "", fmt.Errorf("%q is not one of %s", value, strings.Join(choices, ", "))
	}
}

func checkBool(value string) (string, error) {
	parsed, err := human.ParseBool(value)
	return strconv.FormatBool(parsed), err
}

func checkNodes(value string) (_ string, err error) {
	addresses := human.SplitList(value)
	if len(addresses) == 0 {
		addresses = []string{value}
	}
	for i := range addresses {
		if addresses[i], err = checkNode(addresses[i]); err != nil {
			return "", err
		}
	}
	return strings.Join(addresses, ","), nil
}

func checkNode(value string) (string, error) {
	address := value
	if !strings.Contains(address, "://") {
		address = "tcp://" + address
	}
	u, err := url.Parse(address)
	if err != nil || !slices.Contains([]string{"tcp", "http", "https", "unix"}, u.Scheme) ||
		(u.Host == "" && u.Scheme != "unix") {
		return "", fmt.Errorf("%q is not an address such as tcp://127.0.0.1:26657", value)
	}
	return strings.TrimSuffix(address, "/"), nil
}

func checkGasPrices(value string) (string, error) {
	if _, err := sdk.ParseDecCoins(value); err != nil {
		return "", fmt.Errorf("%q is not a price such as 0.001unil", value)
	}
	return value, nil
}

func clientConfigPath(home string) string { return filepath.Join(home, "config", "client.toml") }

// readClientConfig returns the settings in a home's client.toml, by key, and warns
// of other keys. The file need not exist.
func readClientConfig(home string, warnings io.Writer) (map[string]string, error) {
	path := clientConfigPath(home)
	table, err := tomlfile.Read(path)
	if err != nil {
		return nil, err
	}
	values := make(map[string]string)
	for _, s := range settings {
		switch value := table[s.key].(type) {
		case nil:
		case string, bool:
			values[s.key] = fmt.Sprint(value)
		default:
			return nil, fmt.Errorf("%s: the value of %s must be in quotes", path, s.key)
		}
	}
	warnOfUnknown(warnings, path, table, func(key string) bool {
		return slices.ContainsFunc(settings, func(s setting) bool { return s.key == key })
	})
	return values, nil
}

// writeClientSetting stores one setting, first making the file if need be.
func writeClientSetting(home, key, value string) error {
	path := clientConfigPath(home)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		var text strings.Builder
		for _, s := range settings {
			fmt.Fprintf(&text, "# %s\n%s = %q\n", s.about, s.key, s.fallback)
		}
		if err := atomicfile.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := atomicfile.Write(path, []byte(text.String()), 0o600); err != nil {
			return err
		}
	}
	return setTOML(path, key, value)
}
