package worker

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/internal/tomlfile"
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
		text = comment(
			fmt.Sprintf("Settings of `nilchaind %s start`. An environment variable (%s%s) overrides this file, "+
				"and a flag (--%s) overrides both. Paths are relative to this folder.",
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
	if err := atomicfile.MkdirAll(home, 0o700); err != nil {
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
		var found bool
		text, found = tomlfile.Replace(text, f.key, f.line())
		if !found {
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
