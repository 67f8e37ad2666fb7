// Package gatewaycmd has the commands that set up and run an HTTP gateway.
package gatewaycmd

import (
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/gateway"
)

// Commands returns the gateway command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: gateway.Name, Short: "Serve stored files and a status page over HTTP"}
	cmd.AddCommand(
		workercmd.InitPayer(gateway.Settings(),
			"  nilchaind gateway init --node https://rpc.example.org --listen 0.0.0.0:26670", nil),
		workercmd.Start(&cobra.Command{
			Short: "Run the gateway until it is interrupted",
			Long: `Serve verified files at /piece/CID, folders at /dir/CID/, and a status page at /.

With a token it also stores what is sent to PUT /piece, and pays for that from gateway.key: send
money to the address that is logged.`,
			Example: "  nilchaind gateway start\n  curl -O http://127.0.0.1:26670/piece/bafkzcib...",
			PreRun:  func(*cobra.Command, []string) { connect.CollectOften() },
		}, gateway.Settings(), gateway.Run),
		workercmd.Refuse(gateway.Settings(),
			"The gateway answers 451 for it, also inside a folder or under a name, and takes no upload of it."),
	)
	return []*cobra.Command{cmd}
}
