// Package docs_test checks that the documentation's links, and the source's references to it, lead somewhere.
package docs_test

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

const index = "docs/README.md"

var (
	fencedCode = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode = regexp.MustCompile("`[^`\n]*`")
	heading    = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	// A link's target follows its text in brackets, or a label that is defined at the start of a line.
	linkTarget  = regexp.MustCompile(`(?m)(?:\]\(|^\[[^\]]+\]: +)([^)\s]+)`)
	external    = regexp.MustCompile(`^[a-z]+:`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
	pageName    = regexp.MustCompile(`\bdocs/[\w/-]+\.md\b(#[\w-]+)?`)

	// These folders hold what is downloaded or built, or samples that never change.
	skipped = []string{".git", "build", "node_modules", "testdata"}
)

func TestLinksLeadSomewhere(t *testing.T) {
	require.Empty(t, faults(t, os.DirFS("..")))
}

func TestEachKindOfFaultIsFound(t *testing.T) {
	repository := fstest.MapFS{}
	for name, text := range map[string]string{
		index: "[a](guide/a.md#a-flags-value) [again](guide/a.md#top-1) [source](../cmd/) [web](https://x.org/y.md)",
		"docs/guide/a.md": "# Top\n## A `flag`'s value\n## Top\n`[code](no.md)`\n```\n# Comment\n[code](no.md)\n```\n" +
			"[own](#top) [comment](#comment) ![picture](a.png) [two\nlines](b.md#no)\n[label]: c.md",
		"docs/guide/b.md": "",
		"cmd/main.go":     "// See docs/guide/a.md#top, docs/guide/a.md#no and docs/a.md.",
		"build/notes.md":  "[skipped](no.md)",
	} {
		repository[name] = &fstest.MapFile{Data: []byte(text)}
	}
	require.ElementsMatch(t, []string{
		"cmd/main.go: docs/guide/a.md has no heading #no",
		"cmd/main.go: docs/a.md does not exist",
		"docs/guide/a.md: docs/guide/a.md has no heading #comment",
		"docs/guide/a.md: docs/guide/a.png does not exist",
		"docs/guide/a.md: docs/guide/b.md has no heading #no",
		"docs/guide/a.md: docs/guide/c.md does not exist",
		"docs/README.md: docs/guide/b.md is not listed",
	}, faults(t, repository))
}

// faults describes each reference that leads nowhere, and each page that the index lacks.
func faults(t *testing.T, repository fs.FS) []string {
	texts := readAll(t, repository)
	listed := map[string]bool{index: true}
	var found []string
	for name, text := range texts {
		for _, reference := range references(name, text) {
			target, anchor, _ := strings.Cut(reference, "#")
			if name == index {
				listed[target] = true
			}
			if _, err := fs.Stat(repository, target); err != nil {
				found = append(found, fmt.Sprintf("%s: %s does not exist", name, target))
			} else if anchor != "" && !anchors(texts[target])[anchor] {
				found = append(found, fmt.Sprintf("%s: %s has no heading #%s", name, target, anchor))
			}
		}
	}
	for name := range texts {
		if strings.HasPrefix(name, "docs/") && path.Ext(name) == ".md" && !listed[name] {
			found = append(found, fmt.Sprintf("%s: %s is not listed", index, name))
		}
	}
	slices.Sort(found)
	return found
}

// readAll returns the content of each file by its path, except for this one, whose examples are wrong on purpose.
func readAll(t *testing.T, repository fs.FS) map[string]string {
	texts := map[string]string{}
	require.NoError(t, fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(skipped, entry.Name()):
			return fs.SkipDir
		case !entry.Type().IsRegular() || name == "docs/links_test.go":
			return nil
		}
		data, err := fs.ReadFile(repository, name)
		texts[name] = string(data)
		return err
	}))
	return texts
}

// references returns, as paths from the repository's top, a page's links or the pages that any other file names.
func references(name, text string) []string {
	if path.Ext(name) != ".md" {
		if !strings.Contains(text, "docs/") {
			return nil // This is far quicker than the search below.
		}
		return pageName.FindAllString(text, -1)
	}
	var targets []string
	prose := inlineCode.ReplaceAllString(fencedCode.ReplaceAllString(text, ""), "code")
	for _, link := range linkTarget.FindAllStringSubmatch(prose, -1) {
		switch target := link[1]; {
		case strings.HasPrefix(target, "#"):
			targets = append(targets, name+target)
		case !external.MatchString(target):
			targets = append(targets, path.Join(path.Dir(name), target))
		}
	}
	return targets
}

// anchors returns the anchors that GitHub gives a page's headings. It numbers those that repeat.
func anchors(page string) map[string]bool {
	taken := map[string]bool{}
	for _, title := range heading.FindAllStringSubmatch(fencedCode.ReplaceAllString(page, ""), -1) {
		plain := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-")
		anchor := plain
		for n := 1; taken[anchor]; n++ {
			anchor = fmt.Sprintf("%s-%d", plain, n)
		}
		taken[anchor] = true
	}
	return taken
}
