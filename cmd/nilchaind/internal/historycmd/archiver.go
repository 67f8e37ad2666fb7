package historycmd

import (
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/archiver"
)

func archiverCommand() *cobra.Command {
	cmd := &cobra.Command{Use: archiver.Name, Short: "Archive the chain's history for a validator"}
	cmd.AddCommand(
		workercmd.Init(&cobra.Command{
			Short: "Set an archiver's home up and grant it the right to vote",
			Long: `Set a home up for "archiver start", for the validator that the --from key operates. It gets
archiver.toml and a key of its own, which may only submit history segments, and which is sent some
money for fees.`,
			Example: "  nilchaind archiver init --from operator --worker-home ./archiver",
		}, archiver.Settings(), "5000000unil", enrol),
		workercmd.Start(&cobra.Command{
			Short:   "Run the archiver until it is interrupted",
			Long:    "Cut the node's blocks into history segments, vote for their headers, and deal their pieces.",
			Example: "  nilchaind archiver start --home ./archiver --mode archive",
		}, archiver.Settings(), archiver.Run),
	)
	return cmd
}

func enrol(cmd *cobra.Command, s workercmd.Setup[archiver.Config]) (*archiver.Enrolment, error) {
	return archiver.Enrol(cmd.Context(), s.Node, s.Operator, s.Home, s.Config, s.FeeFunds)
}
