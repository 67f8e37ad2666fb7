package devnet

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cosmos/cosmos-sdk/crypto/hd"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
)

const chainIDPrefix = "nilchain-devnet-"

// Balances at genesis, in unil.
const (
	clientBalance   = 1_000_000_000_000_000_000
	operatorBalance = 1_000_000_000_000_000
	workerBalance   = 1_000_000_000_000
)

// layout is a devnet in the making.
type layout struct {
	*plan
	// genesis has its final parameters before any member is set up.
	genesis *genesis.Builder
	dir     string
}

// newLayout checks the options and settles members, ports and parameters. It
// writes nothing.
func newLayout(opts Options) (*layout, error) {
	s := shape{DefaultValidators, DefaultProviders, DefaultBasePort, DefaultBlockTime}.with(opts)
	if err := s.validate(); err != nil {
		return nil, err
	}
	p := &plan{Version: planVersion, ChainID: chainIDPrefix + strings.ToLower(rand.Text()[:6]), Shape: s}
	params := []string{"block_time=" + s.BlockTime.String()}
	ports := 0
	for _, r := range roles {
		params = append(params, r.params...)
		for i := range r.count(s) {
			m := &member{
				Role: r.name, Name: fmt.Sprintf("%s-%d", r.name, i),
				Command: r.command, Ports: map[string]int{}, index: i,
			}
			for _, name := range r.ports {
				m.Ports[name] = s.BasePort + ports
				ports++
			}
			p.Members = append(p.Members, m)
		}
	}
	if ports > PortRange {
		return nil, fmt.Errorf("%d validators and %d providers need %d ports; a devnet has %d",
			s.Validators, s.Providers, ports, PortRange)
	}
	l := &layout{plan: p, genesis: genesis.New(p.ChainID)}
	return l, setParams(l.genesis.State, slices.Concat(params, opts.Params))
}

// create writes a new devnet aside and then moves it into place, so that a home
// has all of it or none.
func create(ctx context.Context, home string, opts Options) (*plan, error) {
	l, err := newLayout(opts)
	if err != nil {
		return nil, err
	}
	if err := l.checkPorts(ctx); err != nil {
		return nil, err
	}
	client, err := ensureClientKey(home)
	if err != nil {
		return nil, err
	}
	l.genesis.AddAccount(client, clientBalance)

	l.dir = filepath.Join(home, "."+folder+".partial")
	if err := os.RemoveAll(l.dir); err != nil {
		return nil, err
	}
	defer os.RemoveAll(l.dir)
	if err := l.write(); err != nil {
		return nil, err
	}
	if err := os.Rename(l.dir, filepath.Join(home, folder)); err != nil {
		return nil, err
	}
	return l.plan, atomicfile.SyncDir(home)
}

func (l *layout) write() error {
	for _, r := range roles {
		for _, m := range l.withRole(r.name) {
			err := os.MkdirAll(l.home(m), 0o700)
			if err == nil {
				err = r.setUp(l, m)
			}
			if err != nil {
				return fmt.Errorf("set %s up: %w", m.Name, err)
			}
		}
	}
	doc, err := l.genesis.Build()
	if err != nil {
		return err
	}
	l.shortenEvidence(&doc.Consensus.Params.Evidence)
	for _, m := range l.withRole(roleValidator) {
		if err := writeJSON(genesisPath(l.home(m)), doc); err != nil {
			return err
		}
	}
	return writeJSON(filepath.Join(l.dir, planFile), l.plan)
}

// home is where a member's files go for now. No file may name this path.
func (l *layout) home(m *member) string { return filepath.Join(l.dir, m.Name) }

// addOperator gives the member a funded account, whose key is the default
// sender in the member's home.
func (l *layout) addOperator(m *member) (*secp256k1.PrivKey, error) {
	key := secp256k1.GenPrivKey()
	keys, err := openKeyring(l.home(m))
	if err != nil {
		return nil, err
	}
	if err := keys.ImportPrivKeyHex(operatorKey, hex.EncodeToString(key.Key), string(hd.Secp256k1Type)); err != nil {
		return nil, err
	}
	m.Address = addressOf(key).String()
	l.genesis.AddAccount(addressOf(key), operatorBalance)
	return key, l.setUpClient(l.home(m), operatorKey)
}

// addWorker gives the member a funded worker's key that may send those messages
// for operator, and returns the settings by which it uses that validator.
func (l *layout) addWorker(
	m, validator *member, operator sdk.AccAddress, messages []string,
) (worker.ChainConfig, error) {
	key, err := worker.EnsureKey(l.home(m), m.Role)
	if err != nil {
		return worker.ChainConfig{}, err
	}
	m.Address = operator.String()
	l.genesis.AddAccount(key.Address(), workerBalance)
	l.genesis.Grant(operator, key.Address(), messages)
	return worker.ChainConfig{
			Node: validator.url(portRPC), ChainID: l.ChainID, Operator: m.Address, AllowPrivate: true,
		},
		nil
}

// addPayer gives the member a rich worker's key that acts for itself.
func (l *layout) addPayer(m *member) (worker.ChainConfig, error) {
	key, err := worker.EnsureKey(l.home(m), m.Role)
	if err != nil {
		return worker.ChainConfig{}, err
	}
	m.Address = key.Address().String()
	l.genesis.AddAccount(key.Address(), operatorBalance)
	return worker.ChainConfig{Node: l.entry().url(portRPC), ChainID: l.ChainID, AllowPrivate: true}, nil
}

func addressOf(key *secp256k1.PrivKey) sdk.AccAddress { return sdk.AccAddress(key.PubKey().Address()) }
