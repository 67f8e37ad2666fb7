package providercmd

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type initFlags struct{ workerHome, endpoint, moniker, capacity, bond, feeFunds string }

func initCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Register as a provider and set its home up",
		Long: `Register the --from key as a provider, and set a home up for "provider start".

The home gets provider.toml and a key of its own, which may only attest and prove, and which is
sent some money for fees. With --worker-home, that is a separate folder which never holds your key
and can be moved to the provider's machine.

Running it again does only what is missing, and applies the flags that you give.`,
		Example: "  nilchaind provider init --from operator --worker-home ./provider \\\n" +
			"      --endpoint https://store.example.org --capacity 2TiB --listen 0.0.0.0:26680",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runInit(cmd, f) },
	}
	set := cmd.Flags()
	set.StringVar(&f.workerHome, "worker-home", "", "the folder to set up (default: --home)")
	set.StringVar(&f.endpoint, "endpoint", "", "the URL at which others reach the provider")
	set.StringVar(&f.capacity, "capacity", "", "the space offered, such as 2TiB")
	set.StringVar(&f.moniker, "moniker", "", "a display name")
	set.StringVar(&f.bond, "bond", "", "the total bond, such as 500000000unil (default: the least for the capacity)")
	set.StringVar(&f.feeFunds, "fee-funds", "20000000unil", "what the worker's key is topped up to, once it has less than half")
	connect.AddFlags(cmd)
	provider.Settings().AddFlags(set)
	_ = set.MarkHidden("operator") // it is the --from key
	return cmd
}

func runInit(cmd *cobra.Command, f initFlags) error {
	terms, err := f.terms()
	if err != nil {
		return err
	}
	home, err := expandHome(cmp.Or(f.workerHome, homeOf(cmd)))
	if err != nil {
		return err
	}
	config, err := loadConfig(cmd, home)
	if err != nil {
		return err
	}
	if _, err := os.Stat(provider.Settings().Path(home)); errors.Is(err, os.ErrNotExist) {
		config.AllowPrivatePeers = config.AllowPrivatePeers || connect.AllowPrivate(cmd)
	}
	client, err := config.Dial(cmd.Context())
	if err != nil {
		return err
	}
	defer client.Close()
	operator, err := connect.Signer(cmd, client)
	if err != nil {
		return err
	}
	done, err := provider.Enrol(cmd.Context(), client, operator, home, config, terms)
	if err != nil {
		return err
	}
	if listen, err := netip.ParseAddrPort(config.Listen); err == nil && listen.Addr().IsLoopback() && !config.AllowPrivatePeers {
		cmd.PrintErrf("The provider listens on %s only. Put a proxy in front of it, or set listen in %s.\n", config.Listen, provider.Settings().Path(home))
	}
	if connect.JSON(cmd) {
		return printJSON(cmd, done)
	}
	cmd.Printf("Provider %s, with the worker's key %s:\n", done.Provider, done.Worker)
	for _, change := range done.Changes {
		cmd.Println("  " + change)
	}
	if len(done.Changes) == 0 {
		cmd.Println("  nothing to change on chain")
	}
	cmd.Printf("Slots can be assigned to it from now on. Start it with:\n  nilchaind provider start --home %s\n", shellWord(home))
	return nil
}

func (f initFlags) terms() (terms provider.Terms, err error) {
	terms.Endpoint, terms.Moniker = strings.TrimRight(strings.TrimSpace(f.endpoint), "/"), strings.TrimSpace(f.moniker)
	if f.capacity != "" {
		if terms.Capacity, err = human.ParseSize(f.capacity); err != nil {
			return terms, fmt.Errorf("--capacity: %w", err)
		} else if terms.Capacity == 0 {
			return terms, errors.New("--capacity must be at least 1MiB")
		}
	}
	if terms.Bond, err = parseAmount("--bond", f.bond); err != nil {
		return terms, err
	}
	terms.FeeFunds, err = parseAmount("--fee-funds", f.feeFunds)
	return terms, err
}

var amountText = regexp.MustCompile(`^0*(\d{1,30}) *(` + types.Denom + `)?$`)

// parseAmount returns a nil amount for empty text.
func parseAmount(flag, text string) (math.Int, error) {
	if text == "" {
		return math.Int{}, nil
	}
	match := amountText.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if match == nil {
		return math.Int{}, fmt.Errorf("%s: %.64q is not an amount such as 1000%s", flag, text, types.Denom)
	}
	amount, _ := math.NewIntFromString(match[1])
	return amount, nil
}

// expandHome makes a path absolute, and expands the ~ that a shell leaves alone after =.
func expandHome(path string) (string, error) {
	if path == "~" || strings.HasPrefix(path, "~/") {
		user, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		path = filepath.Join(user, path[1:])
	}
	return filepath.Abs(path)
}

var plainWord = regexp.MustCompile(`^[\w./-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(human.CleanText(text), "'", `'\''`) + "'"
}
