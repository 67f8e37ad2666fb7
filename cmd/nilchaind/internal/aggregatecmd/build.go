package aggregatecmd

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

type buildFlags struct {
	size, out, indexEntries        string
	keepOrder, unaligned, receipts bool
}

// buildResult's text form is the deal's CID alone, for scripts.
type buildResult struct{ listing }

func (r buildResult) String() string { return r.CID.String() }

func buildCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "build FILE... --size BYTES --out DIR",
		Short: "Pack files into an FRC-0058 aggregate",
		Long: "Write the aggregate's bytes to DIR/" + dealFile + " and its contents to DIR/" + listingFile + ",\n" +
			"and print its CID. DIR must be missing or empty.",
		Example: `  nilchaind aggregate build *.jpg --size 8MiB --out photos
  nilchaind aggregate build notes/* --size 8MiB --unaligned --index-entries auto --receipts --out packed`,
		Args: cobra.MinimumNArgs(1),
	}
	var f buildFlags
	cmd.Flags().StringVar(&f.size, "size", "", "Padded size of the deal, a power of two such as 8MiB (required)")
	cmd.Flags().StringVar(&f.out, "out", "", "Folder to write (required)")
	cmd.Flags().BoolVar(&f.keepOrder, "keep-order", false,
		"Place every file in the order given, rather than as tightly as possible")
	cmd.Flags().BoolVar(&f.unaligned, "unaligned", false, "Extension: do not round files up to a power of two")
	cmd.Flags().StringVar(&f.indexEntries, "index-entries", "0",
		"Extension: enlarge the index to this power of two, or 'auto'")
	cmd.Flags().BoolVar(&f.receipts, "receipts", false, "Also write each file's receipt in DIR/"+receiptsDir)
	format := output.AddFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		ctx, stop := connect.Interruptible(cmd)
		defer stop()
		result, err := f.build(ctx, paths)
		if err != nil {
			return err
		}
		return format.Print(cmd.OutOrStdout(), buildResult{result})
	}
	return cmd
}

func (f buildFlags) build(ctx context.Context, paths []string) (listing, error) {
	if f.size == "" || f.out == "" {
		return listing{}, errors.New("--size and --out are required")
	}
	options, err := f.options(len(paths))
	if err != nil {
		return listing{}, err
	}
	stage, err := folder.NewStage(f.out)
	if err != nil {
		return listing{}, err
	}
	defer stage.Abort()
	sources, err := folder.HashFiles(ctx, paths, nil)
	if err != nil {
		return listing{}, err
	}
	b := selectFiles(sources, f.keepOrder)
	if b.aggregate, err = aggregate.Build(b.digests, options); errors.Is(err, aggregate.ErrFull) {
		return listing{}, fmt.Errorf("%w; %s", err, advice(b.digests, options))
	} else if err != nil {
		return listing{}, err
	}
	result, err := b.write(ctx, stage.Root(), names(paths), f.receipts)
	if err != nil {
		return listing{}, err
	}
	return result, stage.Commit()
}

func (f buildFlags) options(files int) (o aggregate.Options, err error) {
	o = aggregate.Options{KeepOrder: f.keepOrder, Layout: aggregate.Layout{Unaligned: f.unaligned}}
	if o.Size, err = human.ParseSize(f.size); err != nil {
		return o, fmt.Errorf("--size: %w", err)
	}
	// The length of deal.data is never a power of two, so it is taken too.
	if o.Size <= aggregate.MaxSize && o.Size == aggregate.Unpadded(aggregate.PaddedSize(o.Size)) {
		o.Size = aggregate.PaddedSize(o.Size)
	}
	if o.Size < aggregate.MinSize || o.Size > aggregate.MaxSize || o.Size&(o.Size-1) != 0 {
		return o, fmt.Errorf("--size: %d bytes is not a power of two from %d to %s, such as 8MiB",
			o.Size, aggregate.MinSize, human.FormatSize(aggregate.MaxSize))
	}
	if entries := strings.TrimSpace(f.indexEntries); strings.EqualFold(entries, "auto") {
		o.Layout.IndexEntries = aggregate.IndexEntriesFor(files, o.Size)
	} else if o.Layout.IndexEntries, err = strconv.ParseUint(entries, 10, 64); err != nil {
		return o, fmt.Errorf("--index-entries: %q is neither a number nor 'auto'", f.indexEntries)
	}
	return o, o.Layout.Validate(piece.CID{Size: aggregate.Unpadded(o.Size)})
}

// advice says which flags would make the files fit.
func advice(files []aggregate.Digest, o aggregate.Options) string {
	sizes := make([]uint64, len(files))
	for i, file := range files {
		sizes[i] = file.CID.Size
	}
	flags := ""
	for larger := o; larger.Size <= aggregate.MaxSize; larger.Size *= 2 {
		if uint64(len(files)) > o.Layout.Entries(o.Size) || o.Layout.IndexEntries != 0 {
			larger.Layout.IndexEntries = aggregate.IndexEntriesFor(len(files), larger.Size)
			flags = " --index-entries auto"
		}
		if _, err := aggregate.Place(sizes, larger); err == nil {
			return fmt.Sprintf("they fit with --size %d%s", larger.Size, flags)
		}
	}
	return "share them among several aggregates"
}

// names returns each file's base name, or its path if another shares that.
func names(paths []string) []string {
	uses := map[string]int{}
	for _, path := range paths {
		uses[filepath.Base(path)]++
	}
	names := make([]string, len(paths))
	for i, path := range paths {
		names[i] = filepath.Base(path)
		if uses[names[i]] > 1 {
			names[i] = path
		}
	}
	return names
}
