package offline

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// fileResult describes a file. Its text form is the CID alone, for scripts.
type fileResult struct {
	CID   piece.CID `json:"cid"`
	CIDV1 string    `json:"cid_v1"`
	Size  uint64    `json:"size"`
	MDUs  uint64    `json:"mdus"`
}

func newFileResult(cid piece.CID) fileResult {
	return fileResult{CID: cid, CIDV1: cid.V1(), Size: cid.Size, MDUs: mdu.Count(cid.Size)}
}

func (r fileResult) String() string { return r.CID.String() }

func cidCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cid FILE|DIR|-",
		Short: "Print a file's piece CID",
		Long: "Print the name that a file is stored under: its Filecoin piece CID (v2).\nThe JSON output has the v1 " +
			"form too. A folder that put --name stores as a new version\nof another gets a different CID.",
		Example: `  nilchaind cid photos.tar
  tar c photos | nilchaind cid - --output json`,
		Args: oneArg("file (- for standard input)"),
	}
	format := output.AddFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if info, err := os.Stat(args[0]); err == nil && info.IsDir() && args[0] != "-" {
			result, err := sumFolder(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return format.Print(cmd.OutOrStdout(), result)
		}
		input, done, err := openInput(cmd, args[0])
		if err != nil {
			return err
		}
		cid, err := sum(cmd.Context(), input)
		done()
		if err != nil {
			return err
		}
		return format.Print(cmd.OutOrStdout(), newFileResult(cid))
	}
	return cmd
}

// sumFolder gives the size of the folder's files, and the MDUs of all its deals.
func sumFolder(ctx context.Context, dir string) (fileResult, error) {
	tree, err := folder.Scan(ctx, dir, nil)
	if err != nil {
		return fileResult{}, err
	}
	plan, err := tree.Plan(folder.Extended)
	if err != nil {
		return fileResult{}, err
	}
	return fileResult{CID: plan.CID, CIDV1: plan.CID.V1(), Size: plan.Manifest.Size(), MDUs: plan.MDUs()}, nil
}

// sum gives up when ctx ends, even while a read blocks. The process then exits.
func sum(ctx context.Context, input io.Reader) (piece.CID, error) {
	var cid piece.CID
	done := make(chan error, 1)
	go func() {
		var err error
		cid, err = piece.Sum(input)
		done <- err
	}()
	select {
	case err := <-done:
		return cid, err
	case <-ctx.Done():
		return piece.CID{}, context.Cause(ctx)
	}
}
