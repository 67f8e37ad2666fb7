package model_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
)

// runScript returns the script's first line, and the verdicts that follow it.
func runScript(t *testing.T, flags ...string) (first string, verdicts []string) {
	t.Helper()
	args := append(append([]string{"run", "-tags", "pebbledb"}, flags...), "./script")
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	return lines[0], lines[1:]
}

func TestModelGivesTheRealVerdicts(t *testing.T) {
	tree, err := build.Find(t.Context())
	require.NoError(t, err)
	overlay, err := tree.Overlay(t.Context(), t.TempDir(), tree.Patches("model")...)
	require.NoError(t, err)

	first, want := runScript(t)
	require.Equal(t, "a blob has 131072 bytes", first)
	require.Greater(t, len(want), 500)
	for _, verdict := range want {
		assert.Regexp(t, `^honest: .*: accepted$|^tampered: .*: refused`, verdict)
	}

	first, got := runScript(t, "-overlay", overlay)
	require.Equal(t, "a blob has 1024 bytes", first)
	require.Equal(t, want, got)
}
