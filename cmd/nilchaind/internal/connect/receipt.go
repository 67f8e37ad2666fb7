package connect

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/offchain/folder"
)

// Receipt reads the receipt at a path, or on standard input for "-". It does not verify it.
func Receipt(cmd *cobra.Command, path string) (folder.Receipt, error) {
	if path == "-" {
		return folder.ReadReceipt(cmd.InOrStdin())
	}
	file, err := os.Open(path)
	if err != nil {
		return folder.Receipt{}, err
	}
	defer file.Close()
	return folder.ReadReceipt(file)
}
