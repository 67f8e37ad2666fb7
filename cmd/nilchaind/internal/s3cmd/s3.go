// Package s3cmd has the commands that set up, run and look after an S3 worker.
package s3cmd

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/s3"
)

// Commands returns the s3 command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: s3.Name, Short: "Serve encrypted buckets to S3 clients"}
	keys := &cobra.Command{Use: "keys", Short: "Add, list and remove the users of the S3 worker"}
	keys.AddCommand(
		order("add NAME", "Add a user, and print its keys", 1, addUser),
		order("ls", "List the users", 0, listUsers),
		order("rm NAME", "Remove a user; its buckets stay, for a later user of that name", 1, removeUser),
	)
	cmd.AddCommand(
		workercmd.InitPayer(s3.Settings(), "  nilchaind s3 init --node https://rpc.example.org", nil),
		workercmd.Start(&cobra.Command{
			Short: "Run the S3 worker until it is interrupted",
			Long: `Serve the S3 API. Writes are synced to disk, encrypted, and sealed into deals that s3.key pays for.
With only s3.key and s3.toml in the home, it first brings back everything that was sealed.`,
			Example: "  nilchaind s3 start\n  nilchaind s3 keys add alice",
		}, s3.Settings(), s3.Run),
		order("flush", "Wait until every acknowledged write is sealed", 0, flush),
		keys,
	)
	return []*cobra.Command{cmd}
}

// order is a command that works whether or not the worker is running.
func order(
	use, short string, args int, run func(cmd *cobra.Command, admin s3.Admin, name string) error,
) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(args)}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		config, err := workercmd.Load(cmd, s3.Settings(), connect.Home(cmd))
		if err != nil {
			return err
		}
		return run(cmd, s3.Admin{Home: connect.Home(cmd), Config: config}, strings.TrimSpace(strings.Join(args, "")))
	}
	connect.AddQueryFlags(cmd)
	return cmd
}

func report[T any](cmd *cobra.Command, result T, text string) error {
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), text)
	return err
}

func flush(cmd *cobra.Command, admin s3.Admin, _ string) error {
	if err := admin.Flush(cmd.Context()); err != nil {
		return err
	}
	return report(cmd, map[string]bool{"sealed": true}, "Every acknowledged write is sealed.\n")
}

func addUser(cmd *cobra.Command, admin s3.Admin, name string) error {
	keys, err := admin.AddUser(cmd.Context(), name)
	if err != nil {
		return err
	}
	return report(cmd, keys, fmt.Sprintf("AWS_ACCESS_KEY_ID=%s\nAWS_SECRET_ACCESS_KEY=%s\n",
		keys.AccessKey, keys.SecretKey))
}

func removeUser(cmd *cobra.Command, admin s3.Admin, name string) error {
	if err := admin.RemoveUser(cmd.Context(), name); err != nil {
		return err
	}
	return report(cmd, s3.Keys{AccessKey: name}, fmt.Sprintf("Removed %s.\n", name))
}

func listUsers(cmd *cobra.Command, admin s3.Admin, _ string) error {
	users, err := admin.Users(cmd.Context())
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, user := range users {
		text.WriteString(user.AccessKey + "\n")
	}
	return report(cmd, map[string][]s3.Keys{"keys": append([]s3.Keys{}, users...)}, text.String())
}
