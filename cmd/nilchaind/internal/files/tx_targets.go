package files

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	sdkclient "github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// gasPerDealMessage is enough for any of these messages on the widest deal, where there is no simulation.
const gasPerDealMessage = 1_500_000

const flagUnfinished = "unfinished"

// dealMessages make the message of each command that changes deals one by one, from the number after the deal.
var dealMessages = map[string]func(d *client.Deal, number uint64) sdk.Msg{
	"extend-deal": func(d *client.Deal, epochs uint64) sdk.Msg {
		return &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: epochs}
	},
	"resize-deal": func(d *client.Deal, slots uint64) sdk.Msg {
		width := max(uint32(min(slots, 1<<16)), uint32(len(d.Slots)))
		return &types.MsgResizeDeal{Owner: d.Owner, DealId: d.Id, Slots: width}
	},
}

const (
	dealsHelp = `A CID or a name stands for all your deals of that file or folder.`
	pinsHelp  = `A name stands for what that name keeps, and a CID for what you have put without a name.
Deals that your other names and puts need are not cancelled, and do not stop renewing.
A deal's number changes that deal, whatever needs it.`
)

// TakeNames has those of the commands under "tx nilstore" that change a deal take a CID or a name as well.
func TakeNames(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		byID, byName, help := cmd.RunE, changeDeals, dealsHelp
		switch {
		case cmd.Name() == "cancel-deal":
			cmd.Flags().Bool(flagUnfinished, false, "cancel only the unfinished puts under that label, or of that CID")
			byName, help = changePin, pinsHelp
		case cmd.Name() == "set-renewal":
			byName, help = changePin, pinsHelp
		case dealMessages[cmd.Name()] == nil:
			continue
		}
		cmd.Use = strings.Replace(cmd.Use, "DEAL_ID", "DEAL_ID|CID|NAME", 1)
		cmd.Long = cmd.Short + ".\n\n" + help
		cmd.Flags().Bool(connect.FlagAllowPrivate, false, "contact providers at loopback and private addresses")
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if strings.Trim(args[0], "0123456789_ ") != "" {
				return advise(runByName(cmd, args, byName))
			}
			if isSet(cmd, flagUnfinished) {
				return fmt.Errorf("--%s takes a label or a CID, not a deal's number", flagUnfinished)
			}
			return byID(cmd, args)
		}
	}
}

// dealChange is a command that was given a CID or a name, and then perhaps a number.
type dealChange struct {
	cmd *cobra.Command
	session
	settings sdkclient.Context
	ref      client.Ref
	number   uint64
}

func runByName(cmd *cobra.Command, args []string, run func(dealChange) error) (err error) {
	for _, single := range []string{flagMaxPrice, "until-epoch"} {
		if cmd.Flags().Changed(single) {
			return fmt.Errorf("--%s is for one deal; give its number", single)
		}
	}
	c := dealChange{cmd: cmd}
	if len(args) > 1 {
		c.number, err = strconv.ParseUint(strings.ReplaceAll(strings.TrimSpace(args[1]), "_", ""), 10, 64)
		if err != nil {
			return fmt.Errorf("%.40q is not a whole number", args[1])
		}
	}
	if c.settings, err = signerSettings(cmd); err != nil {
		return err
	}
	if isSet(cmd, flagUnfinished) {
		// The first put under a label has no name to look up.
		if c.ref, err = parseRef(cmd, args[0]); err != nil {
			return err
		}
		c.session, err = dial(cmd)
	} else {
		c.session, c.ref, err = dialFor(cmd, args[0])
	}
	if err != nil {
		return err
	}
	defer c.close()
	return run(c)
}

func changePin(c dealChange) (err error) {
	ctx, owner := c.cmd.Context(), c.settings.FromAddress.String()
	var plan client.PinChange
	switch {
	case c.cmd.Name() == "set-renewal":
		plan, err = c.PlanRenewal(ctx, owner, c.ref, c.number)
	case isSet(c.cmd, flagUnfinished):
		plan, err = c.PlanCancelUnfinished(ctx, owner, c.ref)
	default:
		plan, err = c.PlanCancel(ctx, owner, c.ref)
	}
	if err != nil {
		return err
	}
	if len(plan.Spared) > 0 {
		tell(c.cmd, "Sparing %s (%s), kept by %s.",
			count(len(plan.Spared), "deal"), client.ListDeals(plan.Spared), client.ListPins(plan.Keepers))
	}
	if slices.ContainsFunc(plan.Keepers, func(pin *client.Pin) bool { return pin.Inferred && pin.Label == "" }) {
		tell(c.cmd, "The chain cannot tell what some of those were stored for. If nothing needs one, give its number.")
	}
	// A message on a pin changes a bounded number of deals at once.
	gas := gasPerDealMessage * uint64(min(len(plan.Deals)+len(plan.Spared)+1, client.BatchMessages))
	for i, msgs := range plan.Transactions {
		if err := send(c.cmd, c.settings, gas, uint64(i), msgs...); err != nil {
			return err
		}
	}
	return nil
}

func changeDeals(c dealChange) error {
	cmd, settings, number := c.cmd, c.settings, c.number
	deals, _, err := c.DealsToChange(cmd.Context(), settings.FromAddress.String(), c.ref, client.Keeping)
	if err != nil {
		return err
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
