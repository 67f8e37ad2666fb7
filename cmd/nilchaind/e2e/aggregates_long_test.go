//go:build long

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func copyGoSourceTree(t testing.TB) string {
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	require.NoError(t, err)
	source := filepath.Join(t.TempDir(), "src")
	require.NoError(t, os.CopyFS(source, os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src"))))
	return source
}

// TestGoSourceTree reports times and asserts none, as they depend on the machine's load.
func TestGoSourceTree(t *testing.T) {
	source := copyGoSourceTree(t)
	// Reading it all also puts it in the page cache, where the one file will be.
	want := describeTree(t, source)
	n := startDevnet(t, "--block-time", "500ms", "--param", "epoch_blocks=2000")
	timed := func(result any, args ...string) time.Duration {
		began := time.Now()
		n.json(result, args...)
		return time.Since(began).Round(time.Millisecond)
	}

	var tree, single, restored packedResult
	putTree := timed(&tree, "put", source, "--name", "go")
	target := filepath.Join(t.TempDir(), "src")
	getTree := timed(&restored, "get", tree.CID, target)
	require.Equal(t, want, describeTree(t, target))
	path, _ := n.randomFile("single", int(tree.Size))
	putSingle := timed(&single, "put", path)

	t.Logf("%d files of %d bytes, in %d deals of %d MDUs (one file takes %d)", len(tree.Files), tree.Size, len(tree.Deals), tree.MDUs, single.MDUs)
	t.Logf("put takes %s, and %s for one file of that size: %.2f times as long (the target is 2); get takes %s",
		putTree, putSingle, putTree.Seconds()/putSingle.Seconds(), getTree)

	paid := func() (mdus int64) {
		var listed struct{ Deals []struct{ MDUs int64 } }
		n.json(&listed, "ls")
		for _, d := range listed.Deals {
			mdus += d.MDUs
		}
		return mdus
	}
	before := paid()
	require.NoError(t, os.WriteFile(filepath.Join(source, "fmt", "print.go"), []byte("package fmt\n"), 0o600))
	putEdited := timed(new(packedResult), "put", source, "--name", "go")
	t.Logf("after one file is edited, put takes %s and pays for %d more MDUs", putEdited, paid()-before)
	require.LessOrEqual(t, paid()-before, int64(2))
	target = filepath.Join(t.TempDir(), "src")
	n.ok("get", "go", target)
	require.Equal(t, describeTree(t, source), describeTree(t, target))
}
