package files

import (
	"bufio"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/download"
	"github.com/nilchain/nilchain/offchain/folder"
)

// listing is the JSON of a stored folder. Paths start at what was asked for.
type listing struct {
	CID     string       `json:"cid"`
	Size    uint64       `json:"size"`
	Files   []listedFile `json:"files"`
	Folders []listedPath `json:"folders"`
	Links   []listedPath `json:"links"`
}

type listedFile struct {
	fileResult
	Executable bool `json:"executable"`
	attributesView
}

type listedPath struct {
	Path   string `json:"path"`
	Target string `json:"target,omitempty"`
	attributesView
}

// attributesView is empty where a folder keeps none.
type attributesView struct {
	// Mode is octal.
	Mode     string `json:"mode,omitempty"`
	Modified string `json:"modified,omitempty"`
}

func runLsFolder(cmd *cobra.Command, text string) error {
	identities, err := identitiesOf(cmd)
	if err != nil {
		return err
	}
	s, ref, err := dialFor(cmd, text)
	if err != nil {
		return err
	}
	defer s.close()
	manifest, entry, err := download.ReadFolder(cmd.Context(), s.Client, ref, identities)
	if err != nil {
		return err
	}
	entries := []folder.Entry{entry}
	if entry.Kind == folder.Dir {
		entries = manifest.Sub(entry.Path).Entries()
	}
	result := viewFolder(entries, manifest.KeepsAttributes())
	result.CID = ref.CID.String()
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	for _, e := range entries {
		fmt.Fprintln(out, describeEntry(e, manifest.KeepsAttributes()))
	}
	err = out.Flush()
	tell(cmd, "%s, %s in all.", count(len(result.Files), "file"), human.FormatSize(result.Size))
	return err
}

func viewFolder(entries []folder.Entry, withAttributes bool) listing {
	l := listing{Files: []listedFile{}, Folders: []listedPath{}, Links: []listedPath{}}
	for _, e := range entries {
		var attributes attributesView
		if withAttributes {
			attributes = attributesView{fmt.Sprintf("%04o", e.UnixMode()), e.Modified.UTC().Format(time.RFC3339Nano)}
		}
		switch e.Kind {
		case folder.Dir:
			l.Folders = append(l.Folders, listedPath{e.Path, "", attributes})
		case folder.Symlink:
			l.Links = append(l.Links, listedPath{e.Path, e.Target, attributes})
		default:
			file := listedFile{fileResult{e.Path, e.CID, e.CID.Size}, e.Kind == folder.Executable, attributes}
			l.Files, l.Size = append(l.Files, file), l.Size+e.CID.Size
		}
	}
	return l
}

func describeEntry(e folder.Entry, withAttributes bool) string {
	size, path, mode := strconv.FormatUint(e.CID.Size, 10), printable(e.Path), e.Mode.Perm()
	switch e.Kind {
	case folder.Dir:
		size, path, mode = "-", path+"/", mode|fs.ModeDir
	case folder.Symlink:
		size, path = "-", path+" -> "+printable(e.Target)
	}
	if !withAttributes {
		return fmt.Sprintf("%12s  %s", size, path)
	}
	return fmt.Sprintf("%s  %12s  %s  %s", mode, size, e.Modified.Format(minuteLayout), path)
}

// printable quotes a path that could not be told from others on a terminal.
func printable(path string) string {
	if quoted := strconv.Quote(path); quoted[1:len(quoted)-1] != path || strings.TrimSpace(path) != path {
		return quoted
	}
	return path
}
