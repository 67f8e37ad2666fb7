package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
)

// patience bounds any one command or wait. It allows for a loaded machine.
const patience = 4 * time.Minute

// cli runs nilchaind with one home.
type cli struct {
	t    testing.TB
	home string
	// within is a command that runs nilchaind, such as on another host, if there is one.
	within []string
	// program, if set, is another build of nilchaind to run.
	program string
}

// newCLI has a home that does not exist yet.
func newCLI(t testing.TB) cli { return cli{t: t, home: filepath.Join(t.TempDir(), "home")} }

// at is the same with another home, such as a provider's.
func (c cli) at(home string) cli {
	c.home = home
	return c
}

// outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	code           int
}

// nilchaind prepares a command that none of the developer's settings reach, but for the choice of prover.
func nilchaind(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "NILCHAIN_") })
	cmd.Env = append(cmd.Env, "HOME="+scratch, msm.ProverEnv+"="+os.Getenv(msm.ProverEnv))
	cmd.SysProcAttr = dieWithTest()
	return cmd
}

// command prepares a command for a test that needs its process or its streams.
// It is killed when the test ends or patience runs out.
func (c cli) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	c.t.Cleanup(cancel)
	return c.wrap(nilchaind(ctx, slices.Concat(args, []string{"--home", c.home})...))
}

func (c cli) wrap(cmd *exec.Cmd) *exec.Cmd {
	if c.program != "" {
		cmd.Path, cmd.Args[0] = c.program, c.program
	}
	if len(c.within) > 0 {
		cmd.Args = slices.Concat(c.within, cmd.Args)
		cmd.Path, cmd.Err = exec.LookPath(c.within[0])
	}
	return cmd
}

// run runs a command to its end. Any goroutine may call it.
func (c cli) run(args ...string) outcome { return c.runWithInput(nil, args...) }

func (c cli) runWithInput(stdin io.Reader, args ...string) outcome {
	var stdout, stderr strings.Builder
	cmd := c.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() < 0 {
		fmt.Fprintln(&stderr, err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// ok runs a command that must succeed, and returns its standard output.
func (c cli) ok(args ...string) string {
	c.t.Helper()
	got := c.run(args...)
	require.Zero(c.t, got.code, "nilchaind %q: %s", args, got.stderr)
	return got.stdout
}

// json is ok with --output json, decoded into result.
func (c cli) json(result any, args ...string) {
	c.t.Helper()
	out := c.ok(slices.Concat(args, []string{"--output", "json"})...)
	require.NoError(c.t, json.Unmarshal([]byte(out), result), "nilchaind %q printed %s", args, out)
}

// fails runs a command that must fail cleanly, and returns its line of error.
func (c cli) fails(args ...string) string {
	c.t.Helper()
	got := c.run(args...)
	require.Equal(c.t, 1, got.code, "nilchaind %q: %s%s", args, got.stdout, got.stderr)
	require.NotContains(c.t, got.stderr, "Usage:")
	lines := strings.Split(strings.TrimSpace(got.stderr), "\n")
	last := lines[len(lines)-1]
	require.True(c.t, strings.HasPrefix(last, "Error: "), "nilchaind %q: %s", args, got.stderr)
	return last
}

// waitFor polls until the condition holds.
func (c cli) waitFor(what string, holds func() bool) {
	c.t.Helper()
	require.True(c.t, poll(holds), "gave up waiting until %s", what)
}

func poll(holds func() bool) bool {
	for began := time.Now(); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Since(began) > patience {
			return false
		}
	}
	return true
}

// randomFile writes bytes that depend only on the test's name and on name, so
// that tests on the shared devnet do not meet each other's deals.
func (c cli) randomFile(name string, size int) (path string, content []byte) {
	c.t.Helper()
	path, content = filepath.Join(c.t.TempDir(), name), make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(c.t.Name() + "/" + name))).Read(content)
	require.NoError(c.t, os.WriteFile(path, content, 0o600))
	return path, content
}

// requireFile checks a file's content without printing it.
func (c cli) requireFile(path string, want []byte) {
	c.t.Helper()
	got, err := os.ReadFile(path)
	require.NoError(c.t, err)
	require.True(c.t, bytes.Equal(want, got), "%s (%d bytes) is not the %d bytes expected", path, len(got), len(want))
}
