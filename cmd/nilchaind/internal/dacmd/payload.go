package dacmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/availability"
)

const stdio = "-"

func submitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "submit FILE|-",
		Short: "Make a payload of up to 64 MiB available, and print its root",
		Long: `Send a payload to the backers, pay its fee and deposit, and wait until more than 2/3 of the stake
has attested it. The deposit comes back when retention ends.`,
		Example: "  nilchaind da submit batch.bin",
		Args:    cobra.ExactArgs(1),
		RunE:    runSubmit,
	}
	cmd.Flags().String("max-cost", "", "the most to pay in fee and deposit, such as 20000000unil (default: what the chain asks)")
	connect.AddFlags(cmd)
	return cmd
}

func runSubmit(cmd *cobra.Command, args []string) error {
	maxCost, err := connect.Amount(cmd, "max-cost")
	if err != nil {
		return err
	}
	payload, err := readPayload(cmd, args[0])
	if err != nil {
		return err
	}
	key, err := connect.SignerConfig(cmd)
	if err != nil {
		return err
	}
	node, err := connect.Client(cmd)
	if err != nil {
		return err
	}
	defer node.Close()
	da := availability.NewClient(node, availability.Options{AllowPrivate: connect.AllowPrivate(cmd)})
	defer da.Close()
	submitter, err := da.NewSubmitter(key)
	if err != nil {
		return err
	}
	// A limit beyond 64 bits is none.
	if !maxCost.IsNil() && maxCost.IsUint64() {
		submitter.MaxCost = maxCost.Uint64()
	}
	receipt, err := submitter.Submit(cmd.Context(), payload)
	if err != nil {
		return err
	}
	if connect.JSON(cmd) {
		return connect.PrintJSON(cmd, receipt)
	}
	cmd.PrintErrf("Candidate %d (%s) is available from height %d until %d, for a fee of %dunil.\n",
		receipt.Candidate, human.FormatSize(uint64(receipt.Size)), receipt.FinalHeight, receipt.RetainHeight, receipt.Fee)
	_, err = fmt.Fprintln(cmd.OutOrStdout(), receipt.Root)
	return err
}

func readPayload(cmd *cobra.Command, path string) ([]byte, error) {
	var payload bytes.Buffer
	input, tooLarge := cmd.InOrStdin(), errors.New(`the payload is over the limit of 64 MiB; split it, or store it with "put"`)
	if path != stdio {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Size() > availability.MaxPayload {
			return nil, tooLarge
		} else if err == nil {
			payload.Grow(int(info.Size()) + bytes.MinRead)
		}
		input = file
	}
	if _, err := payload.ReadFrom(io.LimitReader(input, availability.MaxPayload+1)); err != nil {
		return nil, err
	}
	if payload.Len() > availability.MaxPayload {
		return nil, tooLarge
	}
	return payload.Bytes(), nil
}

func getCommand() *cobra.Command {
	var options availability.Options
	cmd := &cobra.Command{
		Use:     "get ROOT PATH|-",
		Short:   "Read an available payload and check it against its root",
		Example: "  nilchaind da get \"$(nilchaind da submit batch.bin)\" copy.bin",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			var root availability.Root
			if err := root.UnmarshalText([]byte(args[0])); err != nil {
				return err
			}
			node, err := connect.Client(cmd)
			if err != nil {
				return err
			}
			defer node.Close()
			options.AllowPrivate = connect.AllowPrivate(cmd)
			da := availability.NewClient(node, options)
			defer da.Close()
			payload, err := da.Get(cmd.Context(), root)
			if err != nil {
				return err
			}
			if args[1] == stdio {
				_, err = cmd.OutOrStdout().Write(payload)
				return err
			}
			if err := writePayload(args[1], payload); err != nil || !connect.JSON(cmd) {
				return err
			}
			return connect.PrintJSON(cmd, struct {
				Root availability.Root `json:"root"`
				Size int               `json:"size"`
			}{root, len(payload)})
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
