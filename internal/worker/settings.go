package worker

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nilchain/nilchain/internal/tomlfile"
)

// Config is a struct of settings. A field tagged `toml:"key" doc:"A sentence."` is a key of the
// file, the flag --key and an environment variable; the fields of an embedded struct count too.
// A setting is a string, bool, int, uint64, []string, Size or Duration.
type Config interface {
	// Validate names the first setting that is out of range.
	Validate() error
}

// Settings reads and writes one worker's Config.
type Settings[C Config] struct {
	// Name is the worker's.
	Name string
	// Defaults are the values of whatever is not set.
	Defaults func() C
}

// Path returns the place of the settings file.
func (s Settings[C]) Path(home string) string { return filepath.Join(home, s.Name+".toml") }

// AddFlags defines a flag for each setting that the set does not have yet.
func (s Settings[C]) AddFlags(flags *pflag.FlagSet) {
	defaults := s.Defaults()
	for _, f := range fieldsOf(&defaults) {
		if flags.Lookup(f.key) != nil {
			continue
		}
		usage, _, _ := strings.Cut(f.doc, ". ")
		flag := flags.VarPF(&flagText{text: f.String(), kind: f.kind()}, f.key,
			"", lowerFirst(strings.TrimSuffix(usage, ".")))
		if f.value.Kind() == reflect.Bool {
			flag.NoOptDefVal = "true"
		}
	}
}

func lowerFirst(sentence string) string {
	first := min(len(sentence), 1)
	return strings.ToLower(sentence[:first]) + sentence[first:]
}

// flagText keeps a flag as typed, since it applies only after the file has been read.
type flagText struct{ text, kind string }

func (f *flagText) String() string        { return f.text }
func (f *flagText) Type() string          { return f.kind }
func (f *flagText) Set(text string) error { f.text = text; return nil }

// Read returns the settings in the file, and the defaults of the rest.
func (s Settings[C]) Read(home string) (C, error) {
	config := s.Defaults()
	err := readFile(s.Path(home), fieldsOf(&config))
	return config, err
}

// Load settles each setting from, in falling order, its flag, the environment, the file and its
// default, and validates the result. The file need not exist, and flags may be nil.
func (s Settings[C]) Load(home string, flags *pflag.FlagSet) (C, error) {
	config, err := s.Read(home)
	if err != nil {
		return config, err
	}
	fields := fieldsOf(&config)
	if err := s.readEnvironment(fields); err != nil {
		return config, err
	}
	for _, f := range fields {
		if flags != nil && flags.Changed(f.key) {
			if err := f.Set(flags.Lookup(f.key).Value.String()); err != nil {
				return config, fmt.Errorf("--%s: %w", f.key, err)
			}
		}
	}
	if err := config.Validate(); err != nil {
		return config, fmt.Errorf("%s settings: %w", s.Name, err)
	}
	return config, nil
}

// Assign sets one setting from text, as its flag would.
func (s Settings[C]) Assign(config *C, name, text string) error {
	f, err := find(fieldsOf(config), name, func(key string) string { return key })
	if err != nil {
		return err
	}
	return f.Set(text)
}

func (s Settings[C]) envPrefix() string { return "NILCHAIN_" + envName(s.Name) + "_" }

func envName(key string) string { return strings.ToUpper(strings.ReplaceAll(key, "-", "_")) }

func (s Settings[C]) readEnvironment(fields []field) error {
	for _, entry := range os.Environ() {
		variable, text, _ := strings.Cut(entry, "=")
		name, ours := strings.CutPrefix(variable, s.envPrefix())
		// Kubernetes sets these for a service that is named after the worker.
		if !ours || text == "" || strings.HasPrefix(name, "SERVICE_") ||
			strings.HasPrefix(text, "tcp://") && name == "PORT" || strings.HasPrefix(name, "PORT_") {
			continue
		}
		f, err := find(fields, name, func(key string) string { return s.envPrefix() + envName(key) })
		if err == nil {
			err = f.Set(text)
		}
		if err != nil {
			return fmt.Errorf("$%s: %w", variable, err)
		}
	}
	return nil
}

func readFile(path string, fields []field) error {
	text, err := readText(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return decode(path, text, fields)
}

func decode(path, text string, fields []field) error {
	table, err := tomlfile.Parse(path, text)
	if err != nil {
		return err
	}
	seen := make(map[string]string)
	for _, name := range slices.Sorted(maps.Keys(table)) {
		f, err := find(fields, name, func(key string) string { return key })
		if _, section := table[name].(map[string]any); section {
			err = errors.New("this file has no sections")
		} else if err == nil && seen[f.key] != "" {
			err = fmt.Errorf("already set as %s", seen[f.key])
		} else if err == nil {
			seen[f.key], err = name, f.setTOML(table[name])
		}
		if err != nil {
			return fmt.Errorf("%s: %.64q: %w", path, name, err)
		}
	}
	return nil
}

// find takes a key in either case, with hyphens or underscores. For any other it suggests the
// nearest, as spell writes it.
func find(fields []field, name string, spell func(key string) string) (field, error) {
	name = strings.ToLower(strings.ReplaceAll(name, "_", "-"))
	nearest, least := "", len(name)/3+2
	for _, f := range fields {
		if f.key == name {
			return f, nil
		}
		if d := editDistance(name[:min(len(name), 64)], f.key); d < least {
			nearest, least = f.key, d
		}
	}
	if nearest == "" {
		return field{}, errors.New("no such setting")
	}
	return field{}, fmt.Errorf("no such setting; did you mean %s?", spell(nearest))
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// InHome resolves a path from the settings.
func InHome(home, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(home, path)
}
