package files

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"filippo.io/age"
	"filippo.io/age/plugin"
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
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

// sealer has those who are to read what is stored.
type sealer struct {
	identity   *private.Identity
	recipients []private.Recipient
}

func (s *sealer) encrypt(cmd *cobra.Command, in *input) (*private.Ciphertext, error) {
	bar := progress.New(cmd, in.size())
	defer bar.Clear()
	show := func(done int64) { bar.Show("reading", done) }
	return private.Encrypt(cmd.Context(), s.identity, s.recipients, in, in.size(), show)
}

// sealerOf is nil without --encrypt.
func sealerOf(cmd *cobra.Command) (*sealer, error) {
	given, _ := cmd.Flags().GetStringSlice(flagRecipient) // The flag is of that type.
	if !isSet(cmd, flagEncrypt) {
		if cmd.Flags().Changed(flagRecipient) {
			return nil, fmt.Errorf("--%s needs --%s", flagRecipient, flagEncrypt)
		}
		return nil, nil
	}
	if isSet(cmd, flagPublic) {
		return nil, fmt.Errorf("--%s and --%s contradict each other", flagPublic, flagEncrypt)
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
	return &sealer{identity, recipients}, err
}

func addDecryptFlags(cmd *cobra.Command, usage string) {
	cmd.Flags().Bool(flagDecrypt, false, usage)
	cmd.Flags().StringArrayP(flagIdentity, "i", nil,
		"an age identity file or SSH key to decrypt with in place of your key, "+
			"or - for standard input; repeat for more")
}

// identitiesOf is empty without --decrypt.
func identitiesOf(cmd *cobra.Command) (identities []age.Identity, _ error) {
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
	paths, _ := cmd.Flags().GetStringArray(flagIdentity) // The flag is of that type.
	if len(paths) == 0 {
		paths = []string{""}
	}
	read := map[string]bool{}
	for _, path := range paths {
		if read[path] {
			continue
		}
		read[path] = true
		more, err := readIdentities(cmd, path)
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", flagIdentity, err)
		}
		identities = append(identities, more...)
	}
	return identities, nil
}

func readIdentities(cmd *cobra.Command, path string) ([]age.Identity, error) {
	say := func(format string, args ...any) { tell(cmd, format, args...) }
	ui := plugin.NewTerminalUI(say, say)
	if path == stdio {
		return private.ReadIdentities(cmd.InOrStdin(), "standard input", ui)
	}
	if strings.HasPrefix(strings.ToUpper(strings.TrimSpace(path)), "AGE-SECRET-KEY-") {
		return nil, errors.New("that is a secret key itself; " +
			"give the file that has it, or - and the key on standard input")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return private.ReadIdentities(file, path, ui)
}
