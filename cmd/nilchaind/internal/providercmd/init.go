package providercmd

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/provider"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Short: "Register as a provider and set its home up",
		Long: `Register the --from key as a provider, and set a home up for "provider start". It gets
provider.toml and a key of its own, which may only attest and prove, and which is sent some money
for fees. Slots can be assigned to the provider from then on.`,
		Example: "  nilchaind provider init --from operator --worker-home ./provider \\\n" +
			"      --endpoint https://store.example.org --capacity 2TiB --listen 0.0.0.0:26680",
	}
	set := cmd.Flags()
	set.String("endpoint", "", "the URL at which others reach the provider")
	set.String("capacity", "", "the space offered, such as 2TiB")
	set.String("moniker", "", "a display name")
	set.String("domain",
		"", `the host or site that it shares with other providers, such as rack-7.example.org; "-" removes it`)
	set.String("bond", "", "the total bond, such as 500000000unil (default: the least for the capacity)")
	return workercmd.Init(cmd, provider.Settings(), "20000000unil", enrol)
}

func enrol(cmd *cobra.Command, s workercmd.Setup[provider.Config]) (_ *provider.Enrolment, err error) {
	text := func(name string) string { return strings.TrimSpace(connect.FlagText(cmd, name)) }
	terms := provider.Terms{
		Endpoint: strings.TrimRight(text("endpoint"), "/"),
		Moniker:  text("moniker"), Domain: text("domain"), FeeFunds: s.FeeFunds,
	}
	if text("capacity") != "" {
		if terms.Capacity, err = human.ParseSize(text("capacity")); err != nil {
			return nil, fmt.Errorf("--capacity: %w", err)
		} else if terms.Capacity == 0 {
			return nil, errors.New("--capacity must be at least 1MiB")
		}
	}
	if terms.Bond, err = connect.Amount(cmd, "bond"); err != nil {
		return nil, err
	}
	done, err := provider.Enrol(cmd.Context(), s.Node, s.Operator, s.Home, s.Config, terms)
	listen, _ := netip.ParseAddrPort(s.Config.Listen)
	if err == nil && listen.Addr().IsLoopback() && !s.Config.AllowPrivate {
		cmd.PrintErrf("The provider listens on %s only. Put a proxy in front of it, or set listen in %s.\n",
			listen, provider.Settings().Path(s.Home))
	}
	return done, err
}
