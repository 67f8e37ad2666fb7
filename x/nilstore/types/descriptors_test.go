package types

import (
	"strings"
	"testing"

	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"
)

// Files register in the order of their names. The command line prints a message of a later file as {}.
func TestServicesImportOnlyFilesThatRegisterBeforeThem(t *testing.T) {
	for _, path := range []string{"nilchain/nilstore/v1/query.proto", "nilchain/nilstore/v1/tx.proto"} {
		file, err := proto.HybridResolver.FindFileByPath(path)
		require.NoError(t, err)
		for i := range file.Imports().Len() {
			if imported := file.Imports().Get(i); strings.HasPrefix(imported.Path(), "nilchain/") {
				require.False(t, imported.IsPlaceholder(), "%s needs a name that sorts before %s", imported.Path(), path)
			}
		}
	}
}
