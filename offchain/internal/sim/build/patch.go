package build

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// Overlay applies patches to copies, in dir, of the project's files. It returns the file for Go's flag -overlay.
func (t Tree) Overlay(ctx context.Context, dir string, patches ...string) (string, error) {
	files, err := apply(ctx, t.Root, dir, patches)
	if err != nil {
		return "", err
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for _, file := range files {
		overlay.Replace[filepath.Join(t.Root, file)] = filepath.Join(dir, file)
	}
	encoded, err := json.Marshal(overlay)
	if err != nil {
		return "", err
	}
	name := filepath.Join(dir, "overlay.json")
	return name, os.WriteFile(name, encoded, 0o600)
}

// compileStandard compiles the patched packages of the standard library, in a GOROOT that it makes in dir. An
// overlay will not do, as that writes its files' full paths into the export data.
func (t Tree) compileStandard(ctx context.Context, dir string) ([]archive, error) {
	goroot, err := output(t.goCommand(ctx, "env", "GOROOT"))
	if err != nil {
		return nil, err
	}
	files, err := apply(ctx, goroot, dir, t.Patches("build/goroot"))
	if err != nil {
		return nil, err
	}
	if err := linkTheRest(goroot, dir); err != nil {
		return nil, err
	}
	var pkgs []string
	for _, file := range files {
		pkgs = append(pkgs, strings.TrimPrefix(path.Dir(file), "src/"))
	}
	list := exec.CommandContext(ctx, filepath.Join(goroot, "bin", "go"), "list")
	list.Dir, list.Env = t.Root, append(os.Environ(), "GOTOOLCHAIN=local", "GOROOT="+dir)
	return compile(list, pkgs...)
}

// linkTheRest gives the folder to a symbolic link for everything in from that it lacks.
func linkTheRest(from, to string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		err := os.Symlink(source, target)
		if errors.Is(err, fs.ErrExist) && entry.IsDir() {
			err = linkTheRest(source, target)
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

// Touched lists the files that a patch changes or makes.
func Touched(patch []byte) (files []string) {
	for line := range strings.SplitSeq(string(patch), "\n") {
		if file, names := strings.CutPrefix(line, "+++ b/"); names {
			file, _, _ = strings.Cut(file, "\t")
			files = append(files, file)
		}
	}
	return files
}

// apply copies the files that the patches touch from root to dir, patches them there, and lists them.
func apply(ctx context.Context, root, dir string, patches []string) (files []string, _ error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	for _, patch := range patches {
		text, err := os.ReadFile(patch)
		if err != nil {
			return nil, err
		}
		for _, file := range Touched(text) {
			if slices.Contains(files, file) {
				continue
			}
			files = append(files, file)
			if err := copyIfThere(filepath.Join(root, file), filepath.Join(dir, file)); err != nil {
				return nil, err
			}
		}
		git := exec.CommandContext(ctx, "git", "apply", "--unidiff-zero", "--whitespace=nowarn")
		git.Dir, git.Stdin = dir, strings.NewReader(string(text))
		git.Env = append(os.Environ(), "GIT_CEILING_DIRECTORIES="+filepath.Dir(dir))
		if _, err := output(git); err != nil {
			return nil, fmt.Errorf("%s no longer fits the source: %w", patch, err)
		}
	}
	return files, nil
}

func copyIfThere(from, to string) error {
	content, err := os.ReadFile(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	return os.WriteFile(to, content, 0o600)
}
