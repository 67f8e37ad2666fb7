package providercmd

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/provider"
)

func diskCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "disk",
		Short: "List, add, drain and retire a provider's disks",
		Long:  "List and change the disks of the home's provider. A running provider follows each change at once.",
	}
	var lost bool
	retire := onDisks(&cobra.Command{
		Use:   "retire PATH",
		Short: "Take a drained disk off the list, or give up a dead one",
		Long: `Take a drained disk off the list. With --lost the disk need not be drained or even
there: it is never read again, and its shards are rebuilt from peers onto the
other disks. It leaves the list when that is done.`,
		Example: "  nilchaind provider disk retire /mnt/d2/nilstore --lost",
	}, func(home string, config provider.Config, path string) error {
		if lost {
			return provider.DeclareDiskLost(home, config, path)
		}
		return provider.RetireDisk(home, config, path)
	})
	retire.Flags().BoolVar(&lost, "lost", false, "rebuild its shards from peers")
	cmd.AddCommand(
		onDisks(&cobra.Command{Use: "ls", Short: "Show each disk's state, size and problem"}, nil),
		onDisks(&cobra.Command{
			Use:   "add PATH",
			Short: "Keep shards in a folder on another disk too",
			Long: `Keep shards in a folder on another disk too. Mount the disk first. A folder that is
one of the disks already keeps its shards: this is how to stop a drain, or to
tell the provider that a disk has moved to another path.`,
			Example: "  nilchaind provider disk add /mnt/d2/nilstore",
		}, provider.AddDisk),
		onDisks(&cobra.Command{
			Use:   "drain PATH",
			Short: "Move a disk's shards to the others",
			Long: `Move a disk's shards to the others, and give it no more.
"provider disk ls" shows when it is drained.`,
		}, provider.DrainDisk),
		retire,
	)
	return cmd
}

// onDisks makes a command that applies a change, if it has one, and lists the disks.
func onDisks(cmd *cobra.Command, change func(home string, config provider.Config, path string) error) *cobra.Command {
	format := output.AddFlag(cmd)
	cmd.Args = cobra.NoArgs
	if change != nil {
		cmd.Args = cobra.ExactArgs(1)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		home := connect.Home(cmd)
		config, err := workercmd.Load(cmd, provider.Settings(), home)
		if err != nil {
			return err
		}
		if _, err := provider.Address(home, config); err != nil {
			return err
		}
		if change != nil {
			if err := change(home, config, args[0]); err != nil {
				return err
			}
		}
		all, err := provider.ReadDisks(home, config)
		if err != nil {
			return err
		}
		return format.Print(cmd.OutOrStdout(), diskList{all})
	}
	return cmd
}

type diskList struct {
	Disks []provider.Disk `json:"disks"`
}

func (l diskList) String() string {
	if len(l.Disks) == 0 {
		return "There is no disk yet."
	}
	lines := make([]string, len(l.Disks))
	for i, d := range l.Disks {
		lines[i] = describeDisk(d)
	}
	return strings.Join(lines, "\n")
}

func describeDisk(d provider.Disk) string {
	if d.Problem != "" {
		return human.CleanText(d.Path + " " + d.Problem)
	}
	return fmt.Sprintf("%s is %s: %s used, %s free",
		human.CleanText(d.Path), d.State, human.FormatSize(d.StoreBytes), human.FormatSize(d.FreeBytes))
}
