// Package build makes the simulator's binaries: the product as it is, with patches put in on the way.
//
// Patches of the project's own files go in through the compiler's overlay. Those of Go's standard library, in
// goroot/, would have every dependency compiled again, so their packages are compiled apart and swapped in at the
// link. The linker allows that only if a package's export data is unchanged. Such a patch therefore keeps line
// numbers, escape analysis and inlining as they are, and gives each new symbol a go:linkname.
package build

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Dir is the simulator's folder in the repository.
const Dir = "offchain/internal/sim"

// Tree is a checkout of the repository.
type Tree struct {
	// Root has go.mod.
	Root string
	// toolchain is the version of Go that go.mod names, for which the patches of goroot/ are written.
	toolchain string
}

// Find returns the checkout that holds the working directory.
func Find(ctx context.Context) (Tree, error) {
	found, err := output(exec.CommandContext(ctx, "go", "list", "-m", "-f", "go{{.GoVersion}} {{.Dir}}"))
	toolchain, root, _ := strings.Cut(found, " ")
	return Tree{Root: root, toolchain: toolchain}, err
}

// Patches lists the patches in one of the simulator's folders, such as "model".
func (t Tree) Patches(folder string) []string {
	paths, _ := filepath.Glob(filepath.Join(t.Root, Dir, folder, "*.patch")) // The pattern is well formed.
	return paths
}

// Binary builds a main package with the patches, on the deterministic runtime, and returns its path. That is
// build/sim/NAME, which is linked again only if something has changed. The build has the tag "sim", which a program
// that imports package machine needs, as an ordinary link would fail.
func (t Tree) Binary(ctx context.Context, name, pkg string, patches ...string) (string, error) {
	scratch, err := os.MkdirTemp("", "nilsim")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	overlay, err := t.Overlay(ctx, filepath.Join(scratch, "overlay"), patches...)
	if err != nil {
		return "", err
	}
	archives, err := compile(t.goCommand(ctx, "list", "-deps", "-tags", "pebbledb,sim", "-overlay", overlay), pkg)
	if err != nil {
		return "", err
	}
	standard, err := t.compileStandard(ctx, filepath.Join(scratch, "goroot"))
	if err != nil {
		return "", err
	}
	// For the linker, the last line about a package holds.
	var config bytes.Buffer
	for _, a := range append(archives, standard...) {
		fmt.Fprintf(&config, "packagefile %s=%s\n", a.pkg, a.file)
	}
	binary := filepath.Join(t.Root, "build", "sim", name)
	return binary, t.link(ctx, binary, archives[len(archives)-1], config.Bytes(), scratch)
}

// archive is a compiled package in Go's cache, whose file is named by its content.
type archive struct{ pkg, file string }

// compile completes and runs a "go list". With -deps, the package that was asked for comes last.
func compile(list *exec.Cmd, pkgs ...string) ([]archive, error) {
	list.Args = append(append(list.Args, "-export", "-f", "{{.ImportPath}} {{.Export}}"), pkgs...)
	listed, err := output(list)
	var archives []archive
	for line := range strings.SplitSeq(listed, "\n") {
		if pkg, file, _ := strings.Cut(line, " "); file != "" {
			archives = append(archives, archive{pkg, file})
		}
	}
	return archives, err
}

func (t Tree) link(ctx context.Context, binary string, main archive, config []byte, scratch string) error {
	id := fmt.Sprintf("%x", sha256.Sum256(config))
	if linked, _ := output(t.goCommand(ctx, "tool", "buildid", binary)); linked == id {
		return nil
	}
	configFile := filepath.Join(scratch, "importcfg")
	if err := os.WriteFile(configFile, config, 0o600); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(binary), 0o755); err != nil {
		return err
	}
	// A binary that is running stays whole.
	next := binary + "." + filepath.Base(scratch)
	defer os.Remove(next)
	_, err := output(t.goCommand(ctx, "tool", "link",
		"-w", "-checklinkname=0", "-buildid", id, "-importcfg", configFile, "-o", next, main.file))
	if err != nil {
		return err
	}
	return os.Rename(next, binary)
}

func (t Tree) goCommand(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir, cmd.Env = t.Root, append(os.Environ(), "GOTOOLCHAIN="+t.toolchain)
	return cmd
}

func output(cmd *exec.Cmd) (string, error) {
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", cmd.Args[0], cmd.Args[1], err, complaint.Bytes())
	}
	return strings.TrimSpace(string(out)), nil
}
