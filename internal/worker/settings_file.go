package worker

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
)

const (
	commentWidth = 96
)

// Write stores the settings in a commented file, making the home if need be. In a file that is
// already there it changes only the lines of settings that differ.
func (s Settings[C]) Write(home string, config C) error {
	if err := config.Validate(); err != nil {
		return fmt.Errorf("%s settings: %w", s.Name, err)
	}
	path, wanted := s.Path(home), fieldsOf(&config)
	text, err := readText(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		text = comment(fmt.Sprintf("Settings of `nilchaind %s start`. An environment variable (%s%s) overrides this file, and a flag (--%s) overrides both. Paths are relative to this folder.",
			s.Name, s.envPrefix(), envName(wanted[0].key), wanted[0].key))
		for _, f := range wanted {
			text += f.paragraph()
		}
	case err != nil:
		return err
	default:
		if text, err = s.amend(path, text, wanted); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(home, 0o700); err != nil {
		return err
	}
	return atomicfile.Write(path, []byte(text), 0o600)
}

func (s Settings[C]) amend(path, text string, wanted []field) (string, error) {
	stored := s.Defaults()
	fields := fieldsOf(&stored)
	if err := decode(path, text, fields); err != nil {
		return "", err
	}
	for i, f := range wanted {
		if f.line() == fields[i].line() {
			continue
		}
		line := regexp.MustCompile(`(?mi)^[ \t]*` + strings.ReplaceAll(f.key, "-", "[-_]") + `[ \t]*=.*$`)
		if line.MatchString(text) {
			text = line.ReplaceAllLiteralString(text, f.line())
		} else {
			text = strings.TrimSuffix(text, "\n") + "\n" + f.paragraph()
		}
		if decode(path, text, fields) != nil {
			return "", fmt.Errorf("%s: could not set %s; edit the file by hand", path, f.line())
		}
	}
	return text, nil
}

func (f field) paragraph() string { return "\n" + comment(f.doc) + f.line() + "\n" }

func comment(prose string) string {
	var text strings.Builder
	line := "#"
	for word := range strings.FieldsSeq(prose) {
		if len(line)+1+len(word) > commentWidth {
			text.WriteString(line + "\n")
			line = "#"
		}
		line += " " + word
	}
	return text.String() + line + "\n"
}

func readText(path string) (string, error) {
	text, err := textfile.ReadAtMost(path, 1)
	return string(text), err
}

func parseTOML(path, text string) (map[string]any, error) {
	var table map[string]any
	err := toml.Unmarshal([]byte(text), &table)
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		number, _ := syntax.Position()
		lines := strings.Split(text, "\n")
		line := lines[min(max(number, 1), len(lines))-1]
		if strings.ContainsRune(line, '\u00a0') {
			return nil, fmt.Errorf("%s, line %d: replace its no-break space with an ordinary one", path, number)
		}
		key, _, _ := strings.Cut(line, "=")
		return nil, fmt.Errorf(`%s, line %d (%.40q): %w; settings look like key = "value"`, path, number, strings.TrimSpace(key), err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return table, nil
}
