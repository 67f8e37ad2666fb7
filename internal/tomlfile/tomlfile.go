// Package tomlfile parses settings files, and edits them without losing their comments.
package tomlfile

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/nilchain/nilchain/internal/textfile"
)

// Read returns the settings in a file. A missing one has none.
func Read(path string) (map[string]any, error) {
	text, err := textfile.Read(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return Parse(path, string(text))
}

// Parse returns a file's settings. An error names the path and the line.
func Parse(path, text string) (map[string]any, error) {
	table := map[string]any{}
	err := toml.Unmarshal([]byte(text), &table)
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		number, _ := syntax.Position()
		lines := strings.Split(text, "\n")
		line := lines[min(max(number, 1), len(lines))-1]
		if strings.ContainsRune(line, '\u00a0') {
			return nil, fmt.Errorf("%s, line %d: replace its no-break space with an ordinary one", path, number)
		}
		key, _, _ := strings.Cut(line, "=")
		return nil, fmt.Errorf(`%s, line %d (%.40q): %w; settings look like key = "value"`,
			path, number, strings.TrimSpace(key), err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return table, nil
}

// Replace puts line in the place of the first line that sets key, and reports whether there was one. It matches
// the key in either case, and with underscores for hyphens. It cannot see a value of several lines, so the caller
// parses the result.
func Replace(text, key, line string) (string, bool) {
	spellings := strings.ReplaceAll(regexp.QuoteMeta(key), "-", "[-_]")
	at := regexp.MustCompile(`(?mi)^[ \t]*` + spellings + `[ \t]*=.*$`).FindStringIndex(text)
	if at == nil {
		return text, false
	}
	return text[:at[0]] + line + text[at[1]:], true
}
