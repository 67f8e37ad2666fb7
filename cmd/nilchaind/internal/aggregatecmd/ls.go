package aggregatecmd

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls DIR|FILE",
		Short: "List the files in an aggregate, checked against its bytes",
		Long: "List a folder from 'aggregate build', or a " + dealFile + " file from its index alone.\n" +
			"An index has neither names nor exact sizes: each size is then that of the\n" +
			"file without any zeros at its end. Offsets are padded.",
		Example: "  nilchaind aggregate ls photos\n  nilchaind aggregate ls photos/" + dealFile + " --output json",
		Args:    cobra.ExactArgs(1),
	}
	entries := cmd.Flags().Uint64("index-entries", 0, "Size of a FILE's enlarged index (default: look for one)")
	format := output.AddFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		info, err := os.Stat(args[0])
		if err != nil {
			return err
		}
		var result listing
		if info.IsDir() {
			result, err = listFolder(args[0])
		} else {
			result, err = listDeal(args[0], *entries, cmd.ErrOrStderr())
		}
		if err != nil {
			return err
		}
		return format.Print(cmd.OutOrStdout(), result)
	}
	return cmd
}

// deal is an open file of an aggregate's bytes.
type deal struct {
	*os.File
	cid piece.CID
}

func openDeal(path string) (deal, error) {
	file, size, err := openRegular(path)
	if err != nil {
		return deal{}, err
	}
	d := deal{File: file}
	if err = (aggregate.Layout{}).Validate(piece.CID{Size: size}); err == nil {
		d.cid, err = piece.Sum(file)
	}
	if err != nil {
		_ = file.Close()
		return deal{}, fmt.Errorf("%s: %w", path, err)
	}
	return d, nil
}

// listFolder takes names and sizes from the listing, and checks the rest.
func listFolder(dir string) (listing, error) {
	result, err := readListing(filepath.Join(dir, listingFile))
	if err != nil {
		return result, err
	}
	d, err := openDeal(filepath.Join(dir, dealFile))
	if err != nil {
		return result, err
	}
	defer d.Close()
	if d.cid != result.CID {
		return result, fmt.Errorf("%s does not have the CID in %s", d.Name(), listingFile)
	}
	index, err := aggregate.ReadIndex(d, d.cid.Size, result.Layout)
	if err != nil {
		return result, err
	}
	indexed := map[aggregate.Entry]bool{}
	for _, entry := range index.Entries() {
		indexed[entry] = true
	}
	for i, s := range result.Segments {
		entry := aggregate.Entry{Root: s.CID.Root, Offset: s.Offset, Size: s.PaddedSize}
		if !indexed[entry] || !entry.Holds(s.CID.Name()) {
			return result, fmt.Errorf("%q is not in the index of %s", s.Name, d.Name())
		}
		digest, err := aggregate.Sum(io.NewSectionReader(d, int64(aggregate.Unpadded(s.Offset)), int64(s.CID.Size)),
			s.CID.Size)
		if err != nil {
			return result, err
		}
		if digest.CID != s.CID {
			return result, fmt.Errorf("%q is not where the index of %s says", s.Name, d.Name())
		}
		result.Segments[i] = newListed(s.Name, s.CID, entry)
		result.Segments[i].Receipt = s.Receipt
	}
	return result, nil
}

// listDeal lists a deal whose layout is not known, as only the chain has it.
func listDeal(path string, indexEntries uint64, warnings io.Writer) (listing, error) {
	d, err := openDeal(path)
	if err != nil {
		return listing{}, err
	}
	defer d.Close()
	found, err := aggregate.Discover(d, d.cid, indexEntries)
	if err != nil {
		return listing{}, err
	}
	if len(found.Entries) == 0 {
		return listing{}, fmt.Errorf("%s has no index entry that matches its bytes", path)
	}
	if found.Skipped > 0 {
		fmt.Fprintf(warnings, "skipped %d index entries that are false or repeat a file\n", found.Skipped)
	}
	result := newListing(d.cid, aggregate.Layout{IndexEntries: found.IndexEntries})
	for _, entry := range found.Entries {
		cid, err := entry.Shortest(d)
		if err != nil {
			return listing{}, err
		}
		result.Segments = append(result.Segments, newListed("", cid, entry))
		if entry.Size != aggregate.PaddedSize(cid.Size) || entry.Offset%entry.Size != 0 {
			result.Layout.Unaligned = true
		}
	}
	return result, nil
}
