package files

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagOffset = "offset"
	flagLength = "length"
	flagRaw    = "raw"
	flagIn     = "in"
)

type getResult struct {
	CID    piece.CID `json:"cid"`
	Size   int64     `json:"size"`
	Path   string    `json:"path"`
	Offset int64     `json:"offset"`
	Length int64     `json:"length"`
	// Files is set for a folder, whose Size is that of its files.
	Files  []fileResult  `json:"files,omitzero"`
	Update *updateResult `json:"update,omitzero"`
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get CID|NAME PATH|-",
		Short: "Fetch and verify a file or a folder",
		Long: `Fetch a file, or a range of it, and check every byte against the CID. A name is
ADDRESS/LABEL, or a label of your own. Either can be followed by a path inside a
folder. Only --decrypt and your own labels need a key. Dead, slow and lying providers are worked around and named.

A folder's CID restores the folder to PATH, which must be missing or empty. With
--update it may exist: files that differ are replaced, and those that this version
lacks are removed only if an earlier one that is still stored has them.

A file of a folder or of another aggregate can be fetched by its own CID. Providers
are asked where it lies, unless --receipt or --in says so.

PATH appears only when it is complete. If get is interrupted, run it again: it goes
on from where it was. A pipe or a device gets each byte as soon as it is verified.`,
		Example: `  nilchaind get bafkzcib... photos.tar
  nilchaind get nil1.../website/index.html -
  nilchaind get documents restored/ --decrypt
  nilchaind get documents restored/ --decrypt --update
  nilchaind get bafkzcib... - --offset 1GiB --length 4096`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return advise(runGet(cmd, args[0], args[1])) },
	}
	cmd.Flags().String(flagOffset, "", "the first byte to fetch, such as 4096 or 8MiB")
	cmd.Flags().String(flagLength, "", "the most bytes to fetch (default: to the end)")
	cmd.Flags().Bool(flagRaw, false, "write a folder's manifest, not the folder")
	cmd.Flags().String(flagReceipt, "", "the file's receipt, which says where in an aggregate it lies")
	cmd.Flags().String(flagIn, "", "the CID of the aggregate that holds the file")
	cmd.MarkFlagsMutuallyExclusive(flagReceipt, flagIn)
	addDecryptFlags(cmd, "decrypt it with the identity of your key; a range then counts plaintext bytes")
	cmd.Flags().Bool(flagUpdate, false, "bring a folder that exists to this version, and fetch only what differs")
	cmd.Flags().Bool(flagDelete, false, "with --update, remove all that this version lacks, even if it is stored nowhere")
	addSizeFlag(cmd)
	addTimeoutFlag(cmd)
	connect.AddQueryFlags(cmd)
	connect.AddKeyFlags(cmd)
	return cmd
}

func sizeFlag(cmd *cobra.Command, name string, unset int64) (int64, error) {
	if !cmd.Flags().Changed(name) {
		return unset, nil
	}
	size, err := human.ParseSize(cmd.Flag(name).Value.String())
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return int64(min(size, math.MaxInt64)), nil
}

func runGet(cmd *cobra.Command, text, path string) error {
	offset, err := sizeFlag(cmd, flagOffset, 0)
	if err != nil {
		return err
	}
	length, err := sizeFlag(cmd, flagLength, math.MaxInt64)
	if err != nil {
		return err
	}
	raw := isSet(cmd, flagRaw) || cmd.Flags().Changed(flagOffset) || cmd.Flags().Changed(flagLength)
	switch update := isSet(cmd, flagUpdate); {
	case !update && isSet(cmd, flagDelete):
		return fmt.Errorf("--%s needs --%s", flagDelete, flagUpdate)
	case update && (raw || isStdout(cmd, path)):
		return fmt.Errorf("--%s takes a whole folder, and the path of a directory", flagUpdate)
	}
	identities, err := identitiesOf(cmd)
	if err != nil {
		return err
	}
	s, ref, err := dialFor(cmd, text)
	if err != nil {
		return err
	}
	defer s.close()
	d := &download{cmd: cmd, session: s, ref: ref, identities: identities, raw: raw}
	d.result = getResult{Path: path, Offset: offset, Length: length}
	defer d.abort()
	if err := d.find(); err != nil {
		return adviseRaw(d.suspend(err))
	}
	if _, sized := ref.CID.Size(); !sized {
		tell(cmd, "Warning: a v1 CID fixes no size, so the size is unverified. Give --%s, or use the v2 CID %s", flagSize, d.found)
	}
	for _, fault := range d.faults {
		tell(cmd, "Worked around deal %d, %s", fault.Deal, fault)
	}
	if output.WantsJSON(cmd) && !isStdout(cmd, path) {
		return output.PrintJSON(cmd, d.result)
	}
	return nil
}
