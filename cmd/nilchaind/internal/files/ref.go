package files

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const flagSize = "size"

func addSizeFlag(cmd *cobra.Command) {
	cmd.Flags().String(flagSize, "", "the file's size, which makes a v1 CID exact")
}

// parseRef reads what a user calls stored data, before any node is asked.
func parseRef(cmd *cobra.Command, text string) (client.Ref, error) {
	ref, err := client.ParseRef(text)
	if err != nil {
		return ref, err
	}
	if ref.Label != "" && ref.Owner == "" {
		if ref.Owner, err = connect.Address(cmd); err != nil {
			_, notCID := piece.ParseName(text)
			return ref, fmt.Errorf("%w; if it is one of your names: %w", notCID, err)
		}
	}
	if !cmd.Flags().Changed(flagSize) {
		return ref, nil
	}
	size, err := human.ParseSize(connect.FlagText(cmd, flagSize))
	if err == nil && ref.Label != "" {
		err = errors.New("a name fixes the size already")
	}
	if err == nil {
		ref.CID, err = ref.CID.WithSize(size)
	}
	if err != nil {
		return ref, fmt.Errorf("--%s: %w", flagSize, err)
	}
	return ref, nil
}

// dialFor connects, and looks up what a user calls stored data. The caller closes the session.
func dialFor(cmd *cobra.Command, text string) (session, client.Ref, error) {
	ref, err := parseRef(cmd, text)
	if err != nil {
		return session{}, ref, err
	}
	s, err := dial(cmd)
	if err != nil {
		return s, ref, err
	}
	if ref, err = s.Resolve(cmd.Context(), ref); err != nil {
		s.close()
		head, _, _ := strings.Cut(strings.TrimSpace(text), "/")
		if errors.Is(err, client.ErrNotFound) && strings.EqualFold(head, ref.Label) {
			_, notCID := piece.ParseName(head)
			err = fmt.Errorf("%w, and %w", notCID, err)
		}
	}
	return s, ref, err
}
