package store

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/pack"
)

func gcCommand(flags *commonFlags) *cobra.Command {
	var (
		opts pack.Options
		rate string
		from int64
	)
	cmd := &cobra.Command{
		Use:   "gc",
		Short: "Give back the space of deleted objects in a stopped worker's store",
		Long: "Give back the space of deleted objects in a stopped worker's store.\n" +
			"A running worker collects by itself. It is safe to interrupt this command.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opts.CollectRate, err = parseRate(rate); err != nil {
				return err
			}
			// To the store, zero means the default.
			if opts.DeadRatio == 0 {
				opts.DeadRatio = math.SmallestNonzeroFloat64
			}
			err = flags.with(cmd, opts, func(s *pack.Store) (err error) {
				var stats pack.CollectStats
				if cmd.Flags().Changed("from") {
					stats, err = s.CollectFrom(cmd.Context(), pack.CommitID(from))
				} else {
					stats, err = s.CollectNow(cmd.Context())
				}
				if err != nil {
					return err
				}
				return flags.show(cmd, stats, gcText(stats))
			})
			if errors.Is(err, pack.ErrLocked) {
				return fmt.Errorf("%w, which collects by itself; to collect by hand, stop the worker first", err)
			}
			return err
		},
	}
	cmd.Flags().Float64Var(&opts.DeadRatio, "dead-ratio", pack.DefaultDeadRatio,
		"Rewrite chunks of which at least this share is dead (0 to 1)")
	cmd.Flags().StringVar(&rate, "rate", "", "Read at most this much a second, such as 50MiB (default no limit)")
	cmd.Flags().Int64Var(&from, "from", 0, "Keep this commit and all later ones readable (default the latest)")
	return cmd
}

// parseRate reads a size a second. Nothing and zero mean no limit.
func parseRate(text string) (int64, error) {
	text = strings.TrimSuffix(strings.TrimSpace(text), "/s")
	if text == "" {
		return -1, nil
	}
	rate, err := human.ParseSize(text)
	if err != nil {
		return 0, fmt.Errorf("--rate: %w", err)
	}
	if rate == 0 || rate > math.MaxInt64 {
		return -1, nil
	}
	return int64(rate), nil
}

func gcText(s pack.CollectStats) string {
	if s == (pack.CollectStats{}) {
		return "nothing to collect"
	}
	text := fmt.Sprintf("freed %s; chunks dropped: %d, rewritten: %d",
		size(s.BytesFreed), s.ChunksDropped, s.ChunksRewritten)
	if s.BytesArchived > 0 {
		text += "; moved " + size(s.BytesArchived) + " to the archive"
	}
	if s.ChunksSkipped > 0 {
		text += fmt.Sprintf("; damaged chunks left until their objects are healed: %d", s.ChunksSkipped)
	}
	return text
}
