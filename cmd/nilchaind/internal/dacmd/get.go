package dacmd

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
)

// wanted is a payload's root, and its commitment if that was given.
type wanted struct {
	root       availability.Root
	commitment *altda.Commitment
}

func parseWanted(text string) (w wanted, _ error) {
	if data, err := human.ParseHex(text); err == nil && len(data) > len(w.root) && data[1] == altda.Layer {
		commitment, err := altda.ParseCommitment(data)
		return wanted{commitment.Root, &commitment}, err
	}
	err := w.root.UnmarshalText([]byte(text))
	return w, err
}

func (w wanted) read(cmd *cobra.Command, node *chain.Client, options availability.Options) ([]byte, error) {
	ctx := cmd.Context()
	if w.commitment != nil {
		wallet, err := connect.Wallet(cmd, node)
		if err != nil {
			return nil, err
		}
		reader := altda.NewPayingReader(node, options, wallet)
		defer reader.Close()
		return reader.Get(ctx, *w.commitment)
	}
	da := availability.NewClient(node, options)
	defer da.Close()
	return da.Get(ctx, w.root)
}

func getCommand() *cobra.Command {
	var options availability.Options
	cmd := &cobra.Command{
		Use:   "get ROOT|COMMITMENT PATH|-",
		Short: "Read a payload and check it",
		Long: `Read a payload and check it. By its root it comes from the validators, until retention ends. By its
commitment, from "da submit --keep" or an Alt-DA server, it comes from providers after that.`,
		Example: "  nilchaind da get \"$(nilchaind da submit batch.bin)\" copy.bin",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			w, err := parseWanted(args[0])
			if err != nil {
				return err
			}
			node, err := connect.Client(cmd)
			if err != nil {
				return err
			}
			defer node.Close()
			options.AllowPrivate = connect.AllowPrivate(cmd)
			payload, err := w.read(cmd, node, options)
			if err != nil {
				return err
			}
			if args[1] == stdio {
				_, err = cmd.OutOrStdout().Write(payload)
				return err
			}
			if err := writePayload(args[1], payload); err != nil || !output.WantsJSON(cmd) {
				return err
			}
			return output.PrintJSON(cmd, struct {
				Root availability.Root `json:"root"`
				Size int               `json:"size"`
			}{w.root, len(payload)})
		},
	}
	cmd.Flags().StringSliceVar(&options.Mirrors, "mirrors", nil, "the URLs of mirrors, to ask when the backers fail")
	connect.AddQueryFlags(cmd)
	return cmd
}

// writePayload writes straight to a device or a pipe. A regular file appears whole or not at all.
func writePayload(path string, payload []byte) error {
	if path == "" {
		return errors.New("the path is empty; use - for standard output")
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, payload, 0)
	}
	return staging.Write(path, payload)
}
