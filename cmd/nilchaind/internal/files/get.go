package files

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/download"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagOffset = "offset"
	flagLength = "length"
	flagRaw    = "raw"
	flagIn     = "in"
	flagUpdate = "update"
	flagDelete = "delete"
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

// updateResult is the JSON of what an update has done.
type updateResult struct {
	Written int `json:"written"`
	Removed int `json:"removed"`
	// Fetched counts the files' bytes.
	Fetched int64    `json:"fetched"`
	Left    []string `json:"left"`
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
	cmd.Flags().Bool(flagDelete, false,
		"with --update, remove all that this version lacks, even if it is stored nowhere")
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

// isStdout reports whether path is "-" or another name for standard output.
func isStdout(cmd *cobra.Command, path string) bool {
	if path == stdio {
		return true
	}
	stdout, ok := cmd.OutOrStdout().(*os.File)
	if !ok {
		return false
	}
	own, ownErr := stdout.Stat()
	named, err := os.Stat(path)
	return ownErr == nil && err == nil && os.SameFile(own, named)
}

// getRequest reads the flags of get.
func getRequest(cmd *cobra.Command, path string) (download.Request, error) {
	r := download.Request{
		Path: path, Update: isSet(cmd, flagUpdate), Delete: isSet(cmd, flagDelete),
		PartialDir: filepath.Join(connect.Home(cmd), "partial"), OriginDir: filepath.Join(connect.Home(cmd), "origins"),
	}
	offset, err := sizeFlag(cmd, flagOffset, 0)
	if err != nil {
		return r, err
	}
	length, err := sizeFlag(cmd, flagLength, math.MaxInt64)
	if err != nil {
		return r, err
	}
	if isSet(cmd, flagRaw) || cmd.Flags().Changed(flagOffset) || cmd.Flags().Changed(flagLength) {
		r.Range = &download.Range{Offset: offset, Length: length}
	}
	if isStdout(cmd, path) {
		r.Stream = cmd.OutOrStdout()
	}
	switch {
	case r.Delete && !r.Update:
		return r, fmt.Errorf("--%s needs --%s", flagDelete, flagUpdate)
	case r.Update && (r.Range != nil || r.Stream != nil):
		return r, fmt.Errorf("--%s takes a whole folder, and the path of a directory", flagUpdate)
	}
	r.Identities, err = identitiesOf(cmd)
	return r, err
}

func runGet(cmd *cobra.Command, text, path string) error {
	request, err := getRequest(cmd, path)
	if err != nil {
		return err
	}
	s, ref, err := dialFor(cmd, text)
	if err != nil {
		return err
	}
	defer s.close()
	bars := &getBars{cmd: cmd, bar: new(progress.Bar), hidden: progress.IsTerminal(request.Stream)}
	bars.hashed, bars.clearHashing = hashingBar(cmd)
	request.Ref, request.Observer = ref, bars
	request.Find = func(_ context.Context, use func(*client.Copy) error) error { return s.find(cmd, ref, use) }
	got, err := download.Get(cmd.Context(), s.Client, request)
	bars.clear()
	if err != nil {
		return adviseGet(err, request, got)
	}
	return reportGet(cmd, request, got)
}

// find asks providers where the file is, unless a flag says so.
func (s session) find(cmd *cobra.Command, ref client.Ref, use func(*client.Copy) error) error {
	ctx := cmd.Context()
	if cmd.Flags().Changed(flagIn) {
		holder, err := piece.ParseName(connect.FlagText(cmd, flagIn))
		if err != nil {
			return fmt.Errorf("--%s: %w", flagIn, err)
		}
		return s.FindIn(ctx, ref.CID, holder, use)
	}
	if cmd.Flags().Changed(flagReceipt) {
		receipt, err := connect.Receipt(cmd, connect.FlagText(cmd, flagReceipt))
		if err != nil {
			return err
		}
		if !ref.CID.Matches(receipt.CID) {
			return fmt.Errorf("the receipt is for %s", receipt.CID)
		}
		return s.FindByReceipt(ctx, receipt, use)
	}
	err := s.FindRef(ctx, ref, use)
	if _, sized := ref.CID.Size(); !sized || !errors.Is(err, client.ErrUnlisted) {
		return err
	}
	// A file that providers do not list may be in one of the user's own folders.
	owner, noKey := connect.Address(cmd)
	if noKey != nil {
		return err
	}
	if inFolders := s.FindInFolders(ctx, owner, ref.CID, use); !errors.Is(inFolders, client.ErrUnlisted) {
		return inFolders
	}
	return err
}

// adviseGet puts a download's failure in terms of the flags.
func adviseGet(err error, r download.Request, got download.Result) error {
	switch is := func(kind error) bool { return errors.Is(err, kind) }; {
	case is(download.ErrBeyondEnd):
		return fmt.Errorf("--%w, which has %s", err, count(got.Size, "byte"))
	case is(download.ErrIsFile):
		return fmt.Errorf("--%s is for a folder, and %w", flagUpdate, err)
	case is(download.ErrIsFolder) && r.Range != nil:
		return fmt.Errorf("that is a folder, to which --%s, --%s and --%s do not apply",
			flagOffset, flagLength, flagRaw)
	case is(download.ErrIsFolder):
		return fmt.Errorf("%w: give a path to restore it to, or --%s for its manifest", err, flagRaw)
	case is(download.ErrNoPath):
		return fmt.Errorf("%w; use - for standard output", err)
	case is(folder.ErrOccupied):
		return fmt.Errorf("%w (--%s brings a folder up to date)", err, flagUpdate)
	case is(folder.ErrInTheWay) && r.Update && !r.Delete:
		return fmt.Errorf("%w (move it away, or pass --%s)", err, flagDelete)
	case is(folder.ErrInvalidManifest), is(folder.ErrWrongContent):
		return fmt.Errorf("%w (--%s fetches the manifest itself)", err, flagRaw)
	default:
		return err
	}
}

func reportGet(cmd *cobra.Command, request download.Request, got download.Result) error {
	result := getResult{CID: got.CID, Size: got.Size, Path: request.Path, Length: got.Length}
	if request.Range != nil {
		result.Offset = request.Range.Offset
	}
	if got.Folder != nil {
		result.Files = listFiles(got.Folder.Entries())
	}
	if u := got.Update; u != nil {
		result.Update = &updateResult{u.Written, u.Removed, u.Fetched, append([]string{}, u.Left...)}
		tell(cmd, "Wrote %s, for which %s was fetched, and removed %s.", count(u.Written, "file"),
			human.FormatSize(uint64(u.Fetched)), count(u.Removed, "path"))
		if len(u.Left) > 0 {
			tell(cmd, "Left in place, though this version lacks them: %s. --%s removes such files.",
				quoteSome(u.Left), flagDelete)
		}
	}
	if _, sized := request.Ref.CID.Size(); !sized {
		tell(cmd, "Warning: a v1 CID fixes no size, so the size is unverified. Give --%s, or use the v2 CID %s",
			flagSize, got.Found)
	}
	for _, fault := range got.Faults {
		tell(cmd, "Worked around deal %d, %s", fault.Deal, fault)
	}
	if output.WantsJSON(cmd) && request.Stream == nil {
		return output.PrintJSON(cmd, result)
	}
	return nil
}

// getBars is the download.Observer of a command.
type getBars struct {
	cmd *cobra.Command
	// hidden is set if the file itself goes to the terminal.
	hidden       bool
	bar          *progress.Bar
	begun        sync.Once
	hashed       func(bytes int)
	clearHashing func()
}

func (b *getBars) Restoring(manifest *folder.Manifest) {
	b.clear()
	files := count(len(listFiles(manifest.Entries())), "file")
	tell(b.cmd, "Restoring a folder of %s, %s in all.", files, human.FormatSize(manifest.Size()))
}

func (b *getBars) Resuming(kept int64) {
	tell(b.cmd, "Resuming after %s.", human.FormatSize(uint64(kept)))
}

func (b *getBars) Hashed(bytes int) { b.hashed(bytes) }

func (b *getBars) Fetched(done, total int64) {
	b.begun.Do(func() {
		// Until the first bytes come, the heap grows by buffers that stay, and collecting would only delay them.
		connect.CollectOften()
		if !b.hidden {
			b.bar = progress.New(b.cmd, total)
		}
	})
	b.bar.Show("fetching", done)
}

func (b *getBars) clear() {
	b.clearHashing()
	b.bar.Clear()
}
