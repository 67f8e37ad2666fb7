package files

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const flagKeep = "keep"

type nameView struct {
	// Name is ADDRESS/LABEL.
	Name     string `json:"name"`
	Label    string `json:"label"`
	CID      string `json:"cid"`
	Sequence uint64 `json:"sequence"`
}

func viewNames(names []types.Name) []nameView {
	views := make([]nameView, len(names))
	for i, n := range names {
		views[i] = nameView{n.Owner + "/" + n.Label, n.Label, n.Cid, n.Sequence}
	}
	return views
}

func nameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "name",
		Short: "List, set, move and remove your names",
		Long: `A name is ADDRESS/LABEL, and points at a file or a folder. Anyone can read through it,
and only its owner can move it. "put --name LABEL" sets one too. Labels are public.
A name keeps the deals of what it points at, and renewal follows it when it moves.`,
	}
	remove := &cobra.Command{
		Use:   "rm LABEL",
		Short: "Remove a name and get its deposit back; the data lasts to the end of its term",
		Long: `Remove a name, and get its deposit back. What only this name kept stops renewing, and lasts
to the end of its term. With --keep it stays as it is, as if it had been put without a name.`,
		Args: cobra.ExactArgs(1),
		RunE: runNameRm,
	}
	remove.Flags().Bool(flagKeep, false, "go on keeping and renewing what it points at, under its CID")
	for _, sub := range []*cobra.Command{
		{Use: "ls [ADDRESS]", Short: "List your names, or an address's", Args: cobra.MaximumNArgs(1), RunE: runNameLs},
		{
			Use: "set LABEL CID|NAME", Short: "Point a name at something that is stored",
			Args: cobra.ExactArgs(2), RunE: runNameSet,
		},
		{Use: "mv LABEL NEW_LABEL", Short: "Give a name another label", Args: cobra.ExactArgs(2), RunE: runNameMv},
		remove,
		nameVersionsCommand(),
	} {
		connect.AddFlags(sub)
		cmd.AddCommand(sub)
	}
	return cmd
}

// ownLabel takes a label, with or without the signer's address before it.
func ownLabel(signer *chain.Signer, text string) (string, error) {
	return types.ParseLabel(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), signer.Address()+"/"))
}

func runNameLs(cmd *cobra.Command, args []string) error {
	owner, inv, err := readInventory(cmd, args)
	if err != nil {
		return err
	}
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, map[string][]nameView{"names": viewNames(inv.Names)})
	}
	if len(inv.Names) == 0 {
		tell(cmd, "%s has no names.", owner)
		return nil
	}
	table := newTable(cmd)
	fmt.Fprintln(table, "NAME\tCID\tSEQUENCE")
	for _, n := range viewNames(inv.Names) {
		fmt.Fprintf(table, "%s\t%s\t%d\n", human.CleanText(n.Name), human.CleanText(n.CID), n.Sequence)
	}
	return table.Flush()
}

func runNameSet(cmd *cobra.Command, args []string) error {
	ref, err := parseRef(cmd, args[1])
	if err != nil {
		return err
	}
	return changeName(cmd, args[0], func(s session, signer *chain.Signer, label string) error {
		ctx := cmd.Context()
		name, err := s.Name(ctx, signer.Address(), label)
		if err != nil {
			return err
		}
		if ref, err = s.Resolve(ctx, ref); err != nil {
			return err
		}
		change, err := s.MoveName(ctx, signer, name, ref)
		if err != nil {
			return err
		}
		if len(change.After) == 0 {
			tell(cmd, "You have no deal of it, so the name cannot keep it stored.")
		} else {
			tell(cmd, "It %s.", describeFuture(change.After, nil))
		}
		tellPrevious(cmd, name.Cid, change)
		return nil
	})
}

func runNameRm(cmd *cobra.Command, args []string) error {
	return changeName(cmd, args[0], func(s session, signer *chain.Signer, label string) error {
		name, err := s.Name(cmd.Context(), signer.Address(), label)
		if err != nil {
			return err
		}
		change, err := s.DropName(cmd.Context(), signer, label, isSet(cmd, flagKeep))
		if err != nil {
			return err
		}
		tell(cmd, "Removed %s/%s.", name.Owner, name.Label)
		tellPrevious(cmd, name.Cid, change)
		return nil
	})
}

// tellPrevious says what becomes of the CID that a name pointed at.
func tellPrevious(cmd *cobra.Command, cid string, change client.NameChange) {
	switch {
	case change.Kept:
		if !isSet(cmd, flagKeep) {
			tell(cmd, "The chain cannot tell whether what it pointed at was also put without a name.")
		}
		tell(cmd, "What it pointed at stays stored, and any renewal goes on. "+
			"To stop that: nilchaind tx nilstore set-renewal %s 0", cid)
	case len(change.Retired) > 0:
		tell(cmd, "Stopped renewing %s that only this name kept. What it pointed at, %s, %s.",
			count(len(change.Retired), "deal"), cid, describeFuture(change.Before, change.Retired))
	case len(change.Before) > 0:
		tell(cmd, "What it pointed at, %s, %s.", cid, describeFuture(change.Before, nil))
	}
}

// describeFuture says how long data on some deals lasts. The chain may take some blocks to stop the retired ones.
func describeFuture(deals []client.Deal, retired []types.DealID) string {
	lapsing := slices.DeleteFunc(slices.Clone(deals), func(d client.Deal) bool {
		_, stopped := slices.BinarySearch(retired, d.Id)
		return d.Renews() && !stopped
	})
	first := func(deals []client.Deal) client.Deal {
		return slices.MinFunc(deals, func(a, b client.Deal) int { return a.Expires.Compare(b.Expires) })
	}
	if len(lapsing) == 0 {
		return "is renewed from your renewal balance; its present term ends " + expiry(first(deals))
	}
	return "is not renewed, and expires " + expiry(first(lapsing))
}

// changeName makes a change, and prints the label's name as it is afterwards.
func changeName(cmd *cobra.Command, text string, change func(_ session, _ *chain.Signer, label string) error) error {
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	signer, err := connect.Signer(cmd, s.node)
	if err != nil {
		return err
	}
	label, err := ownLabel(signer, text)
	if err != nil {
		return err
	}
	if err := change(s, signer, label); err != nil {
		return advise(err)
	}
	name, err := s.Name(cmd.Context(), signer.Address(), label)
	if err != nil {
		return err
	}
	view := viewNames([]types.Name{name})[0]
	switch {
	case output.WantsJSON(cmd):
		return output.PrintJSON(cmd, view)
	case name.Sequence != 0:
		_, err = fmt.Fprintln(cmd.OutOrStdout(), view.Name)
	}
	return err
}

func runNameMv(cmd *cobra.Command, args []string) error {
	return changeName(cmd, args[1], func(s session, signer *chain.Signer, to string) error {
		from, err := ownLabel(signer, args[0])
		if err != nil {
			return err
		}
		return s.Rename(cmd.Context(), signer, from, to)
	})
}
