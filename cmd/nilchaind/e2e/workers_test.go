package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryWorkerIsOperable(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--providers", "12", "--block-time", "500ms")
	for role, series := range map[string][]string{
		"provider": {"proof_deadline_height", "proofs_missed_total", "repair_failures_total", "disk_free_bytes"},
		"archiver": {"lag_blocks", "store_disk_bytes"}, "da": {"store_disk_bytes"}, "aggregator": {""}, "gateway": {"budget_left_unil"},
		"s3": {"unsealed_bytes", "unsealed_age_seconds", "budget_left_unil"}, "alt-da": {"queue_age_seconds", "budget_left_unil"},
	} {
		p, start, id := n.process(role+"-0"), []string{role, "start"}, strings.ReplaceAll(role, "-", "_")
		if role == "alt-da" {
			start = []string{"da", "serve"}
		}
		n.waitFor(role+" is healthy", func() bool { return n.healthy(p.Endpoint) })
		metrics := string(n.fetch("GET", p.Endpoint+"/metrics", nil).body)
		for _, name := range series {
			require.Contains(t, metrics, "\nnilstore_"+id+"_"+name)
		}
		n.kill(p.Name)

		// The environment outranks the file, and a flag both.
		var log bytes.Buffer
		cmd := n.at(p.Home).command(append(start, "--listen", strings.TrimPrefix(p.Endpoint, "http://"))...)
		prefix := "NILCHAIN_" + strings.ToUpper(id)
		cmd.Env, cmd.Stderr = append(cmd.Env, prefix+"_LOG_FORMAT=json", prefix+"_LISTEN=127.0.0.1:0"), &log
		require.NoError(t, cmd.Start())
		n.waitFor(role+" is healthy again", func() bool { return n.healthy(p.Endpoint) })
		require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
		require.NoError(t, cmd.Wait(), log.String())
		require.NotZero(t, log.Len())
		for line := range bytes.Lines(log.Bytes()) {
			require.True(t, json.Valid(line), "%s logged %s", role, line)
		}

		path := filepath.Join(p.Home, role+".toml")
		settings, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Regexp(t, `# .+\n(# )?log-level = `, string(settings))
		require.NoError(t, os.WriteFile(path, append(settings, "log-lvl = 'info'\n"...), 0o600))
		require.Contains(t, n.at(p.Home).fails(start...), "log-lvl")
	}
	require.NotContains(t, logTail(n.log), "Warning")
	require.Empty(t, n.at(n.process("validator-0").Home).run("query", "nilstore", "params").stderr)
}
