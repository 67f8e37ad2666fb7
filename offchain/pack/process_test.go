package pack

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	childDirVariable = "PACK_TEST_WRITER_DIR"
	childKeys        = 24
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDirVariable); dir != "" {
		fmt.Fprintln(os.Stderr, writeUntilKilled(dir))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func childValue(n int) []byte { return randomBytes(seeded(n), 20<<10) }

// childKey spreads overwrites unevenly, so that chunks die in part.
func childKey(n int) []byte { return keyOf(seeded(n).IntN(childKeys)) }

// writeUntilKilled makes numbered commits beside a collector and prints each
// number once it is acknowledged.
func writeUntilKilled(dir string) error {
	s, err := Open(dir, Options{ChunkSize: 128 << 10, CollectRate: -1})
	if err != nil {
		return err
	}
	for n := lastNumber(s) + 1; ; n++ {
		var b Batch
		b.Put([]byte("number"), strconv.AppendInt(nil, int64(n), 10))
		b.Put(childKey(n), childValue(n))
		if err := s.Commit(&b); err != nil {
			return err
		}
		if _, err := fmt.Println(n); err != nil {
			return err
		}
		go func() { _, _ = s.Collect(context.Background()) }()
	}
}

func lastNumber(r reader) int {
	text, _ := r.Get([]byte("number"))
	n, _ := strconv.Atoi(string(text))
	return n
}

func TestWriterInAnotherProcessIsFollowedAndKilled(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, openDir(t, dir, Options{}).Close())
	follower := openDir(t, dir, Options{ReadOnly: true})
	for round := range 5 {
		child := exec.CommandContext(t.Context(), os.Args[0])
		child.Env, child.Stderr = append(os.Environ(), childDirVariable+"="+dir), os.Stderr
		out, err := child.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, child.Start())

		lines, acked := bufio.NewScanner(out), 0
		for i := 0; lines.Scan(); i++ {
			acked, err = strconv.Atoi(lines.Text())
			require.NoError(t, err)
			require.GreaterOrEqual(t, lastNumber(follower), acked)
			if i == 20+round {
				_, err = Open(dir, Options{})
				require.ErrorIs(t, err, ErrLocked)
				require.NoError(t, child.Process.Kill())
			}
		}
		require.ErrorContains(t, child.Wait(), "killed")

		s := openDir(t, dir, Options{})
		last := lastNumber(s)
		require.Contains(t, []int{acked, acked + 1}, last)
		m := model{"number": strconv.AppendInt(nil, int64(last), 10)}
		for n := 1; n <= last; n++ {
			m[string(childKey(n))] = childValue(n)
		}
		require.NoError(t, m.differs(s))
		require.NoError(t, m.differs(follower))
		require.NoError(t, s.Close())
	}
	require.Positive(t, stat(t, follower).Oldest, "the child must have collected")
}
