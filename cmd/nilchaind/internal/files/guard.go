package files

import (
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/secrets"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/download"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
)

const flagPublic = "public"

func addGuardFlags(cmd *cobra.Command) {
	cmd.Flags().Bool(flagPublic, false, "store it unencrypted, even under a name that now has encrypted data")
	cmd.Flags().Bool(secrets.Flag, false, secrets.FlagUsage)
}

func startsEncrypted(content io.ReaderAt) bool {
	start := make([]byte, private.SniffBytes)
	n, _ := content.ReadAt(start, 0) // A failure shows when the rest is read.
	return private.IsEncrypted(start[:n])
}

// guardFile refuses to publish a file that is a secret, or takes the place of one.
func (u *upload) guardFile(in *input) error {
	if startsEncrypted(in) {
		return nil
	}
	if !isSet(u.cmd, secrets.Flag) {
		if err := secrets.Refuse(secrets.InArchive(in.name, in, in.size()), "use --"+flagEncrypt); err != nil {
			return err
		}
	}
	return u.guardName()
}

// guardName refuses plain data under a name that has encrypted data, or may have.
func (u *upload) guardName() error {
	ctx, label := u.cmd.Context(), u.options.Name
	if label == "" || u.sealer != nil || isSet(u.cmd, flagPublic) {
		return nil
	}
	encrypted := false
	ref, err := u.Resolve(ctx, client.Ref{Owner: u.signer.Address(), Label: label})
	// Only a public folder has a holder.
	if err == nil && ref.Holder == nil {
		err = u.FindRef(ctx, ref, func(found *client.Copy) (err error) {
			encrypted, err = download.IsEncrypted(ctx, found)
			return err
		})
	}
	advice := fmt.Sprintf("add --%s, or pass --%s to let anyone read the new version", flagEncrypt, flagPublic)
	doubtful := errors.Is(err, client.ErrInconclusive) || errors.Is(err, client.ErrUnavailable)
	switch {
	case encrypted:
		return fmt.Errorf("the name %s has encrypted data, and this would be public (%s)", label, advice)
	case doubtful || err != nil && !errors.Is(err, client.ErrNotFound):
		return fmt.Errorf("cannot tell whether the name %s has encrypted data: %w (%s)", label, err, advice)
	default:
		return nil
	}
}

// guardTree refuses to publish secrets, and warns of the hidden files and folders, which it returns.
func (u *upload) guardTree(tree *folder.Tree) (hidden []string, _ error) {
	if u.sealer != nil {
		return nil, nil
	}
	if !isSet(u.cmd, secrets.Flag) {
		var found []secrets.Secret
		for e, content := range tree.Files() {
			found = append(found, secrets.In(e.Path, content, int64(e.CID.Size))...)
		}
		advice := fmt.Sprintf("leave that out with --%s, use --%s", flagExclude, flagEncrypt)
		if err := secrets.Refuse(found, advice); err != nil {
			return nil, err
		}
	}
	for _, e := range tree.Entries() {
		// A hidden folder stands for all that it holds.
		dir, name := path.Split(e.Path)
		if strings.HasPrefix(name, ".") && !strings.Contains("/"+dir, "/.") {
			hidden = append(hidden, e.Path)
		}
	}
	if len(hidden) > 0 {
		tell(u.cmd, "Warning: these hidden files and folders will be public too: %s. --%s leaves them out.",
			quoteSome(hidden), flagExclude)
	}
	return hidden, nil
}

// quoteSome names the first of some paths.
func quoteSome(paths []string) string {
	var quoted []string
	for _, path := range paths[:min(len(paths), maxNamed)] {
		quoted = append(quoted, fmt.Sprintf("%q", path))
	}
	if more := len(paths) - maxNamed; more > 0 {
		quoted = append(quoted, fmt.Sprintf("and %d more, which --output json lists", more))
	}
	return strings.Join(quoted, ", ")
}
