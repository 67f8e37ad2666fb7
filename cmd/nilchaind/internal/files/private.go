package files

import (
	"bytes"
	"fmt"
	"io"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/offchain/private"
)

const (
	flagEncrypt   = "encrypt"
	flagRecipient = "recipient"
	flagDecrypt   = "decrypt"
	flagIdentity  = "identity"
)

func identityCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "identity",
		Short: "Print your age identity and recipient",
		Long: `Print the age identity that follows from your key, in the form of age-keygen. It is
a secret: it opens all that you have encrypted. With --recipient, print only the
public part, which others need to share a file with you.`,
		Example: `  nilchaind identity --recipient
  nilchaind get CID - | age -d -i <(nilchaind identity)`,
		Args: cobra.NoArgs,
	}
	format := output.AddFlag(cmd)
	cmd.Flags().Bool(flagRecipient, false, "print only the recipient, which is public")
	connect.AddKeyFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		identity, err := accountIdentity(cmd)
		if err != nil {
			return err
		}
		result := identityResult{Recipient: identity.Recipient().String()}
		if !isSet(cmd, flagRecipient) {
			result.Identity = identity.String()
		}
		return format.Print(cmd.OutOrStdout(), result)
	}
	return cmd
}

type identityResult struct {
	Identity  string `json:"identity,omitempty"`
	Recipient string `json:"recipient"`
}

func (r identityResult) String() string {
	if r.Identity == "" {
		return r.Recipient
	}
	return "# public key: " + r.Recipient + "\n" + r.Identity
}

func accountIdentity(cmd *cobra.Command) (*private.Identity, error) {
	key, err := connect.SignerConfig(cmd)
	if err != nil {
		return nil, err
	}
	return private.AccountIdentity(key)
}

// encrypter turns a source into its ciphertext.
type encrypter func(source io.ReaderAt, size int64) (*private.Ciphertext, error)

// encrypterOf is nil without --encrypt.
func encrypterOf(cmd *cobra.Command) (encrypter, error) {
	given, _ := cmd.Flags().GetStringSlice(flagRecipient) // The flag is of that type.
	if !isSet(cmd, flagEncrypt) {
		if cmd.Flags().Changed(flagRecipient) {
			return nil, fmt.Errorf("--%s needs --%s", flagRecipient, flagEncrypt)
		}
		return nil, nil
	}
	if cmd.Flags().Changed(flagRecipient) && len(given) == 0 {
		given = []string{""}
	}
	recipients := make([]private.Recipient, len(given))
	for i, text := range given {
		var err error
		if recipients[i], err = private.ParseRecipient(text); err != nil {
			return nil, fmt.Errorf("--%s: %w", flagRecipient, err)
		}
	}
	identity, err := accountIdentity(cmd)
	return func(source io.ReaderAt, size int64) (*private.Ciphertext, error) {
		bar := progress.New(cmd, size)
		defer bar.Clear()
		return private.Encrypt(cmd.Context(), identity, recipients, source, size, func(done int64) { bar.Show("reading", done) })
	}, err
}

// identitiesOf is empty without --decrypt.
func identitiesOf(cmd *cobra.Command) ([]age.Identity, error) {
	fromFile := cmd.Flags().Changed(flagIdentity)
	switch {
	case !isSet(cmd, flagDecrypt) && fromFile:
		return nil, fmt.Errorf("--%s needs --%s", flagIdentity, flagDecrypt)
	case !isSet(cmd, flagDecrypt):
		return nil, nil
	case !fromFile:
		identity, err := accountIdentity(cmd)
		if err != nil {
			return nil, fmt.Errorf("cannot decrypt without a key or --%s: %w", flagIdentity, err)
		}
		return []age.Identity{identity}, nil
	}
	path := cmd.Flag(flagIdentity).Value.String()
	text, err := textfile.ReadAtMost(path, 1)
	if err != nil {
		return nil, err
	}
	var lines [][]byte
	for line := range bytes.Lines(text) {
		lines = append(lines, bytes.ToUpper(bytes.TrimSpace(line)))
	}
	identities, err := age.ParseIdentities(bytes.NewReader(bytes.Join(lines, []byte("\n"))))
	if err != nil {
		// The library's words may quote the secret.
		return nil, fmt.Errorf("%s is not an age identity file, whose lines start with AGE-SECRET-KEY- or #", path)
	}
	return identities, nil
}
