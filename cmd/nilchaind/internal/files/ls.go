package files

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/dealview"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
)

func slotCount(deal client.Deal) string {
	return fmt.Sprintf("%d/%d", deal.Attested(), len(deal.Slots))
}

// withSuspects adds the number of a deal's suspect slots, if any, to a count of its attested ones.
func withSuspects(attested string, deal client.Deal) string {
	if n := deal.Suspect(); n > 0 {
		return fmt.Sprintf("%s (%d suspect)", attested, n)
	}
	return attested
}

func expiry(deal client.Deal) string {
	if deal.Expires.IsZero() {
		return "-"
	}
	left := max(time.Until(deal.Expires).Round(time.Second), 0)
	return fmt.Sprintf("in %s (%s)", human.FormatDuration(left), deal.Expires.Format("2006-01-02 15:04"))
}

func newTable(cmd *cobra.Command) *tabwriter.Writer {
	return tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
}

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [ADDRESS]",
		Short: "List your deals, with their size, health and expiry",
		Long: `List the deals of your key, or of an address. A deal leaves the list a few epochs
after it ends; a lost one stays until its term would have ended.`,
		Args: cobra.MaximumNArgs(1),
		RunE: runLs,
	}
	connect.AddFlags(cmd)
	return cmd
}

func runLs(cmd *cobra.Command, args []string) error {
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	if len(args) == 0 {
		signer, err := connect.Signer(cmd, s.node)
		if err != nil {
			return err
		}
		args = []string{signer.Address()}
	}
	owner := strings.TrimSpace(args[0])
	deals, err := s.DealsByOwner(cmd.Context(), owner)
	if err != nil {
		return err
	}
	if connect.JSON(cmd) {
		summaries := make([]dealview.Summary, len(deals))
		for i, deal := range deals {
			summaries[i] = dealview.Summarise(deal)
		}
		return connect.PrintJSON(cmd, map[string][]dealview.Summary{"deals": summaries})
	}
	if len(deals) == 0 {
		tell(cmd, "%s has no deals.", owner)
		return nil
	}
	table := newTable(cmd)
	fmt.Fprintln(table, "DEAL\tCID\tSIZE\tSTATUS\tSLOTS\tEXPIRES")
	for _, deal := range deals {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\n",
			deal.Id, human.CleanText(deal.Cid), human.FormatSize(deal.FileSize), deal.Word(), withSuspects(slotCount(deal), deal), expiry(deal))
	}
	return table.Flush()
}
