package devnet

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/cosmos/cosmos-sdk/crypto/hd"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/tomlfile"
)

// The names of the default keys in the devnet's home and in a member's.
const (
	clientKey   = "devnet"
	operatorKey = "operator"
)

// checkVacant refuses a home without a devnet that serves another purpose.
func checkVacant(home string) error {
	signs := []string{filepath.Join("config", "genesis.json"), filepath.Join("config", "config.toml"), "data", folder}
	for _, r := range roles {
		signs = append(signs, r.name+".toml")
	}
	for _, sign := range signs {
		if _, err := os.Lstat(filepath.Join(home, sign)); err == nil {
			return fmt.Errorf("%s holds another chain or its worker (it has %s); give the devnet another --home",
				home, sign)
		}
	}
	return checkClientChain(home, "")
}

// checkClientChain refuses a home whose client settings are for another chain
// than own. With no own chain, those left by a deleted devnet may be replaced.
func checkClientChain(home, own string) error {
	settings, err := tomlfile.Read(clientSettingsPath(home))
	if err != nil {
		return err
	}
	chainID, _ := settings["chain-id"].(string)
	node, _ := settings["node"].(string)
	local := node == "" || strings.Contains(node, "127.0.0.1:") || strings.Contains(node, "localhost:")
	switch {
	case chainID == "" && !local:
		return fmt.Errorf("%s holds the settings for another chain's node; give the devnet another --home", home)
	case chainID == "", chainID == own, own == "" && strings.HasPrefix(chainID, chainIDPrefix):
		return nil
	}
	return fmt.Errorf("%s holds the settings for another chain, %q; give the devnet another --home", home, chainID)
}

func clientSettingsPath(home string) string { return filepath.Join(home, "config", "client.toml") }

// setUpClient points a home at the devnet, with that key as the default sender.
// A home that already points there keeps what its user has changed.
func (p *plan) setUpClient(home, keyName string) error {
	settings, err := tomlfile.Read(clientSettingsPath(home))
	if err != nil || settings["chain-id"] == p.ChainID {
		return err
	}
	settings["chain-id"] = p.ChainID
	settings["node"] = p.entry().url(portRPC)
	settings["keyring-backend"] = keyring.BackendTest
	settings["keyring-default-keyname"] = keyName
	settings["allow-private-endpoints"] = true
	if url, token := p.aggregatorAccess(filepath.Join(home, folder)); url != "" {
		settings["aggregator"], settings["aggregator-token"] = url, token
	}
	data, err := toml.Marshal(settings)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(clientSettingsPath(home)), 0o700); err != nil {
		return err
	}
	return atomicfile.Write(clientSettingsPath(home), data, 0o600)
}

func openKeyring(home string) (keyring.Keyring, error) {
	return keyring.New(app.Name, keyring.BackendTest, home, nil, app.NewEncoding().Codec)
}

// ensureClientKey never replaces a key.
func ensureClientKey(home string) (sdk.AccAddress, error) {
	keys, err := openKeyring(home)
	if err != nil {
		return nil, err
	}
	record, err := keys.Key(clientKey)
	if errors.Is(err, sdkerrors.ErrKeyNotFound) {
		record, _, err = keys.NewMnemonic(clientKey, keyring.English, sdk.FullFundraiserPath,
			keyring.DefaultBIP39Passphrase, hd.Secp256k1)
	}
	if err != nil {
		return nil, fmt.Errorf("key %q: %w", clientKey, err)
	}
	return record.GetAddress()
}
