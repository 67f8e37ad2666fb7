package store

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/pack"
)

func statCommand(flags *commonFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "stat",
		Short: "Show what the store holds and how much disk it takes",
		Long:  "Show what the store holds and how much disk it takes. The worker may be running.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return flags.with(cmd, pack.Options{ReadOnly: true}, func(s *pack.Store) error {
				stats, err := s.Stat()
				if err != nil {
					return err
				}
				return flags.show(cmd, stats, statText(stats))
			})
		},
	}
}

func statText(s pack.Stats) string {
	mode := "rolling"
	if s.ArchiveDir != "" {
		mode = fmt.Sprintf("archive, %s in %s", size(s.ArchiveBytes), human.CleanText(s.ArchiveDir))
	}
	return strings.Join([]string{
		fmt.Sprintf("objects  %d", s.Objects),
		fmt.Sprintf("live     %s", size(s.LiveBytes)),
		fmt.Sprintf("dead     %s", size(s.DeadBytes)),
		fmt.Sprintf("disk     %s, and a reserve of %s", size(s.DiskBytes), size(s.ReserveBytes)),
		fmt.Sprintf("chunks   %d of up to %s, %d of them dense", s.Chunks, size(s.ChunkSize), s.DenseChunks),
		fmt.Sprintf("mode     %s", mode),
		fmt.Sprintf("commits  %d to %d", s.Oldest, s.Head),
	}, "\n")
}
