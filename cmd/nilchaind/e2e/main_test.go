// Package e2e tests the built binary as its users run it. It builds nilchaind
// once, unless $NILCHAIND names one.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	// So that go test does not reuse a result after the binary has changed.
	_ "github.com/nilchain/nilchain/cmd/nilchaind/internal/root"
)

var (
	binary string
	// scratch is a folder that lasts for the whole run.
	scratch string
)

func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		fmt.Println("-short skips the end-to-end tests")
		return
	}
	if err := runAll(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runAll(m *testing.M) (err error) {
	if scratch, err = os.MkdirTemp("", "nilchain-e2e-"); err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if binary, err = findBinary(); err != nil {
		return err
	}
	defer stopSharedDevnet()
	// The testing package exits with its result once TestMain returns.
	m.Run()
	return nil
}

func findBinary() (string, error) {
	if path := os.Getenv("NILCHAIND"); path != "" {
		return filepath.Abs(path)
	}
	path := filepath.Join(scratch, "nilchaind")
	// The tags are those of make build, which then shares its compiled packages.
	if out, err := exec.Command("go", "build", "-tags", "pebbledb", "-ldflags", "-w", "-o", path, "..").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build nilchaind: %w\n%s", err, out)
	}
	return path, nil
}
