package files

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// gasPerDealMessage is enough for any of these messages on the widest deal, where there is no simulation.
const gasPerDealMessage = 1_500_000

// dealMessages make the message of each command that takes a deal, from the number after that deal.
var dealMessages = map[string]func(d *client.Deal, number uint64) sdk.Msg{
	"extend-deal": func(d *client.Deal, epochs uint64) sdk.Msg {
		return &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: epochs}
	},
	"set-renewal": func(d *client.Deal, epochs uint64) sdk.Msg {
		return &types.MsgSetRenewal{Owner: d.Owner, DealId: d.Id, Epochs: epochs}
	},
	"resize-deal": func(d *client.Deal, slots uint64) sdk.Msg {
		return &types.MsgResizeDeal{Owner: d.Owner, DealId: d.Id, Slots: max(uint32(min(slots, 1<<16)), uint32(len(d.Slots)))}
	},
	"cancel-deal": func(d *client.Deal, _ uint64) sdk.Msg { return &types.MsgCancelDeal{Owner: d.Owner, DealId: d.Id} },
}

// TakeNames has those of the commands under "tx nilstore" that change a deal take a CID or a name as well.
func TakeNames(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if dealMessages[cmd.Name()] == nil {
			continue
		}
		byID := cmd.RunE
		cmd.Use = strings.Replace(cmd.Use, "DEAL_ID", "DEAL_ID|CID|NAME", 1)
		cmd.Long = cmd.Short + ".\n\nA CID or a name stands for all your deals of that file or folder. Those that your\nother folders share are not cancelled, and do not stop renewing."
		cmd.Flags().Bool(connect.FlagAllowPrivate, false, "contact providers at loopback and private addresses")
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if strings.Trim(args[0], "0123456789_ ") == "" {
				return byID(cmd, args)
			}
			return advise(changeDeals(cmd, args))
		}
	}
}

func changeDeals(cmd *cobra.Command, args []string) (err error) {
	for _, single := range []string{flagMaxPrice, "until-epoch"} {
		if cmd.Flags().Changed(single) {
			return fmt.Errorf("--%s is for one deal; give its number", single)
		}
	}
	number, change := uint64(0), client.Cancelling
	if len(args) > 1 {
		if number, err = strconv.ParseUint(strings.ReplaceAll(strings.TrimSpace(args[1]), "_", ""), 10, 64); err != nil {
			return fmt.Errorf("%.40q is not a whole number", args[1])
		}
		if change = client.Keeping; number == 0 && cmd.Name() == "set-renewal" {
			change = client.StoppingRenewal
		}
	}
	settings, err := signerSettings(cmd)
	if err != nil {
		return err
	}
	s, ref, err := dialFor(cmd, args[0])
	if err != nil {
		return err
	}
	defer s.close()
	deals, spared, err := s.DealsToChange(cmd.Context(), settings.FromAddress.String(), ref, change)
	if err != nil {
		return err
	}
	if len(deals) == 0 {
		return fmt.Errorf("your other folders or names need every deal of %s, so nothing was changed", ref.CID)
	}
	if len(spared) > 0 {
		tell(cmd, "Sparing %s that your other folders or names need.", count(len(spared), "deal"))
	}
	var sent uint64
	for batch := range slices.Chunk(deals, client.BatchMessages) {
		msgs := make([]sdk.Msg, len(batch))
		for i := range batch {
			msgs[i] = dealMessages[cmd.Name()](&batch[i], number)
		}
		if err := send(cmd, settings, gasPerDealMessage*uint64(len(msgs)), sent, msgs...); err != nil {
			return err
		}
		sent++
	}
	return nil
}
