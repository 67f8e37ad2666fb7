package offline

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/mdufolder"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// maxWarnings is how many bad shards decode names on standard error.
const maxWarnings = 24

func mduCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mdu",
		Short: "Encode, verify and decode a file's shards without a chain",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(encodeCommand(), verifyCommand(), decodeCommand())
	return cmd
}

func encodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "encode FILE|- --out DIR",
		Short: "Write a file's MDU headers and shards to a folder, and print its CID",
		Long: `Cut a file into MDUs of 8,323,072 bytes and write each one's header.json and
shards to DIR/mdu-000000, DIR/mdu-000001 and so on. DIR must be new or empty.`,
		Example: "  nilchaind mdu encode photos.tar --out photos.mdu",
		Args:    oneArg("file (- for standard input)"),
	}
	format, dir := output.AddFlag(cmd), cmd.Flags().String("out", "", "Folder to write")
	connect.AddSlotsFlag(cmd, "Shards of each MDU, from 12 to 32; any 8 rebuild it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *dir == "" || *dir == stdio {
			return errors.New("name the folder to write with --out DIR")
		}
		slots, err := connect.Slots(cmd)
		if err != nil {
			return err
		}
		input, done, err := openInput(cmd, args[0])
		if err != nil {
			return err
		}
		cid, err := mdufolder.Encode(cmd.Context(), msm.New(), input, *dir, slots)
		done()
		if err != nil {
			return err
		}
		return format.Print(cmd.OutOrStdout(), newFileResult(cid))
	}
	return cmd
}

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify DIR",
		Short: "Check every shard in a folder alone, as a provider would",
		Long: "Check the headers against the CID and each shard against its header.\n" +
			"The command lists the shards that are missing or wrong, and fails if there are any.",
		Example: "  nilchaind mdu verify photos.mdu",
		Args:    oneArg("folder"),
	}
	format := output.AddFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		report, err := mdufolder.Verify(cmd.Context(), msm.New(), args[0])
		if err != nil {
			return err
		}
		if err := format.Print(cmd.OutOrStdout(), verifyResult{newFolderResult(report)}); err != nil {
			return err
		}
		return verdict(report)
	}
	return cmd
}

func decodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "decode DIR --out FILE|-",
		Short: "Rebuild a file from any 8 good shards of each MDU",
		Long: "Rebuild the file in a folder that mdu encode wrote, checking every byte against its CID.\n" +
			"Bad shards that had to be worked around are named on standard error.",
		Example: "  nilchaind mdu decode photos.mdu --out photos.tar",
		Args:    oneArg("folder"),
	}
	format, path := output.AddFlag(cmd), cmd.Flags().String("out", "", "File to write, or - for standard output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *path == "" {
			return errors.New("name the file to write with --out FILE, or use --out - for standard output")
		}
		var report mdufolder.Report
		err := writeOutput(cmd, *path, func(w io.Writer) (err error) {
			report, err = mdufolder.Decode(cmd.Context(), msm.New(), args[0], w)
			return err
		})
		if err != nil {
			return err
		}
		for i, fault := range report.Faults {
			if i == maxWarnings {
				cmd.PrintErrf("and %d more bad shards, which mdu verify lists\n", len(report.Faults)-i)
				break
			}
			cmd.PrintErrln("worked around", human.CleanText(fault.String()))
		}
		results := cmd.OutOrStdout()
		if *path == stdio {
			results = cmd.ErrOrStderr()
		}
		return format.Print(results, newFolderResult(report))
	}
	return cmd
}

// writeOutput gives write somewhere to put the file. A regular file appears
// only if write succeeds; a device or a pipe is written to, never replaced.
func writeOutput(cmd *cobra.Command, path string, write func(io.Writer) error) error {
	if path == stdio {
		return write(cmd.OutOrStdout())
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		stream, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		defer stream.Close()
		return write(stream)
	}
	file, err := staging.Create(path)
	if err != nil {
		return err
	}
	defer file.Abort()
	if err := write(file); err != nil {
		return err
	}
	return file.Commit()
}

type badShard struct {
	MDU    uint64   `json:"mdu"`
	Slot   mdu.Slot `json:"slot"`
	Path   string   `json:"path"`
	Reason string   `json:"reason"`
}

type folderResult struct {
	fileResult
	Slots     int        `json:"slots"`
	BadShards []badShard `json:"bad_shards"`
}

func newFolderResult(report mdufolder.Report) folderResult {
	result := folderResult{fileResult: newFileResult(report.CID), Slots: report.Slots, BadShards: []badShard{}}
	for _, f := range report.Faults {
		result.BadShards = append(result.BadShards, badShard{
			MDU: f.MDU, Slot: f.Slot, Path: f.Path(), Reason: f.Err.Error(),
		})
	}
	return result
}

type verifyResult struct{ folderResult }

func (r verifyResult) String() string {
	var text strings.Builder
	for _, bad := range r.BadShards {
		fmt.Fprintf(&text, "%s: %s\n", bad.Path, human.CleanText(bad.Reason))
	}
	total := r.MDUs * uint64(r.Slots)
	fmt.Fprintf(&text, "%s: %d of %d shards are good", r.CID, total-uint64(len(r.BadShards)), total)
	return text.String()
}

// verdict is verify's failure, if any shard is bad.
func verdict(report mdufolder.Report) error {
	if len(report.Faults) == 0 {
		return nil
	}
	found := fmt.Sprintf("bad shard %s", report.Faults[0].Path())
	if len(report.Faults) > 1 {
		found = fmt.Sprintf("%d bad shards, the first being %s", len(report.Faults), report.Faults[0].Path())
	}
	bad := map[uint64]int{}
	for _, fault := range report.Faults {
		bad[fault.MDU]++
		if bad[fault.MDU] > report.Slots-mdu.DataSlots {
			return fmt.Errorf("%s; MDU %d has fewer than %d good shards", found, fault.MDU, mdu.DataSlots)
		}
	}
	return fmt.Errorf("%s; mdu decode can still rebuild the file", found)
}
