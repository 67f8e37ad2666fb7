package files

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestCommitMessagesSplitAndResume(t *testing.T) {
	roots := make([]mdu.Roots, 2*types.MaxRootsPerCommit+1)
	for i := range roots {
		roots[i].Piece[0], roots[i].Piece[1] = byte(i), byte(i>>8)
	}
	for committed, want := range map[uint64][][2]int{
		0: {{0, 1024}, {1024, 1024}, {2048, 1}}, 1000: {{1000, 1024}, {2024, 25}}, 2049: {{2048, 1}},
	} {
		var got [][2]int
		for _, msg := range commitMessages("owner", 3, roots, committed) {
			got = append(got, [2]int{int(msg.FirstIndex), len(msg.Roots)})
			for i, r := range msg.Roots {
				require.Equal(t, types.NewMDURoots(roots[int(msg.FirstIndex)+i]), r)
			}
		}
		require.Equal(t, want, got)
	}
}

func TestMaxPriceAsTyped(t *testing.T) {
	for typed, want := range map[string]string{
		"5000unil": "5000unil", " 5_000 UNIL ": "5000unil", "5000": "5000unil", "0": "0unil", "": "", "-1": "", "5nil": "", "much": "",
	} {
		cmd := putCommand()
		require.NoError(t, cmd.Flags().Set(flagMaxPrice, typed))
		if _, limit, err := termFlags(cmd); want == "" {
			require.ErrorContains(t, err, "is not an amount", typed)
		} else {
			require.NoError(t, err)
			require.Equal(t, want, limit.String())
		}
	}
}

func TestInputNoticesModification(t *testing.T) {
	for _, changed := range []string{"BEFORE", "before and more"} {
		path := filepath.Join(t.TempDir(), "file")
		require.NoError(t, os.WriteFile(path, []byte("before"), 0o600))
		require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
		in, err := openInput(&cobra.Command{}, path)
		require.NoError(t, err)
		_, err = in.ReadAt(make([]byte, 6), 0)
		require.NoError(t, err)

		require.NoError(t, os.WriteFile(path, []byte(changed), 0o600))
		_, err = in.ReadAt(make([]byte, 6), 0)
		require.ErrorIs(t, err, client.ErrSourceChanged)
		in.close()
	}
}

func TestExcludeFollowsGitignore(t *testing.T) {
	cmd := putCommand()
	for _, value := range []string{"*.log", "!keep.log", "/top", "\ufeff# a file\r\nbuild/\r\ndocs/**/draft \r\n", "a,b", "./here", `\#x`, "site/.env"} {
		require.NoError(t, cmd.Flags().Set(flagExclude, value))
	}
	patterns, err := excluderOf(cmd)
	require.NoError(t, err)
	for path, want := range map[string]bool{
		"x/y.log": true, "x/keep.log": false, "top": true, "x/top": false, "x/build/": true, "x/build": false,
		"docs/draft": true, "docs/a/b/draft": true, "a,b": true, "a": false, "here": true, "x/here": false, "#x": true,
	} {
		name, isDir := strings.CutSuffix(path, "/")
		require.Equal(t, want, patterns.excludes(name, isDir), path)
	}
	require.Equal(t, map[int]string{10: "site/.env"}, patterns.idle)
	require.NoError(t, cmd.Flags().Set(flagExclude, "[[:nope:]]"))
	_, err = excluderOf(cmd)
	require.ErrorContains(t, err, "[[:nope:]]")
}
