package files

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type versionView struct {
	CID     string    `json:"cid"`
	Current bool      `json:"current"`
	Since   time.Time `json:"since,omitzero"`
	Until   time.Time `json:"until,omitzero"`
	// Expires is when its first deal reaches the end of its present term.
	Expires time.Time      `json:"expires,omitzero"`
	Renews  bool           `json:"renews"`
	DealIDs []types.DealID `json:"deal_ids"`
}

func nameVersionsCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "versions NAME",
		Aliases: []string{"history", "log"},
		Short:   "List what a name points at, and its earlier versions that still last",
		Long: `List what a name points at, and then its earlier versions that can still be read whole.
An earlier version is not renewed, and lasts to the end of its term. Fetch one by its CID,
or make it the name's again with "name set".`,
		Example: `  nilchaind name versions work
  nilchaind get bafkzcib... last-week/ --decrypt
  nilchaind name set work bafkzcib...`,
		Args: cobra.ExactArgs(1),
		RunE: runNameVersions,
	}
}

func runNameVersions(cmd *cobra.Command, args []string) error {
	ref, err := parseRef(cmd, args[0])
	if err != nil {
		return err
	}
	if ref.Label == "" || ref.Path != "" {
		return errors.New("only a name has versions: give LABEL or ADDRESS/LABEL, without a path")
	}
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	versions, err := s.Versions(cmd.Context(), ref.Owner, ref.Label)
	if err != nil {
		return err
	}
	views := make([]versionView, len(versions))
	for i, v := range versions {
		views[i] = viewVersion(v)
	}
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, map[string][]versionView{"versions": views})
	}
	table := newTable(cmd)
	fmt.Fprintln(table, "CID\tSINCE\tUNTIL\tEXPIRES")
	for _, v := range views {
		until, expires := formatMinute(v.Until), formatMinute(v.Expires)
		if v.Current {
			until = "now"
		}
		if v.Renews {
			expires += " (renews)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", v.CID, formatMinute(v.Since), until, expires)
	}
	return table.Flush()
}

func viewVersion(v client.Version) versionView {
	it := item{deals: v.Deals}
	view := versionView{
		CID: v.CID.String(), Current: v.Until.IsZero(), Since: v.Since.UTC(), Until: v.Until.UTC(), DealIDs: it.ids(),
	}
	if len(v.Deals) == 0 {
		return view
	}
	// What does not renew ends the version, even if a deal that does reaches the end of a term sooner.
	ending := slices.DeleteFunc(slices.Clone(v.Deals), func(d client.Deal) bool { return d.Renews() })
	view.Renews = len(ending) == 0
	if view.Renews {
		ending = v.Deals
	}
	first := slices.MinFunc(ending, func(a, b client.Deal) int { return a.Expires.Compare(b.Expires) })
	view.Expires = first.Expires.UTC().Truncate(time.Second)
	return view
}

func formatMinute(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format(minuteLayout)
}
