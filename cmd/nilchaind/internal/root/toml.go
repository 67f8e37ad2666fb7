package root

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/internal/tomlfile"
)

// setTOML sets a top-level string in a file and keeps its other lines.
func setTOML(path, key, value string) error {
	text, err := textfile.Read(path)
	if err != nil {
		return err
	}
	// Every JSON string is a TOML string.
	quoted, err := json.Marshal(value)
	if err != nil {
		return err
	}
	line := fmt.Sprintf("%s = %s", key, quoted)
	edited, found := tomlfile.Replace(string(text), key, line)
	if !found {
		edited = line + "\n" + edited
	}
	table, err := tomlfile.Parse(path, edited)
	if err != nil {
		return err
	}
	if table[key] != value {
		return fmt.Errorf("%s: could not set %s; edit the file by hand", path, key)
	}
	return atomicfile.Write(path, []byte(edited), 0o600)
}

// warnOfUnknown names each key that nothing reads, as section.key. It is no error,
// since a node must still start with a setting that a release has dropped.
func warnOfUnknown(warnings io.Writer, path string, table map[string]any, known func(key string) bool) {
	for _, key := range slices.Sorted(maps.Keys(table)) {
		if section, ok := table[key].(map[string]any); ok {
			inner := make(map[string]any)
			for name, value := range section {
				inner[key+"."+name] = value
			}
			warnOfUnknown(warnings, path, inner, known)
		} else if !known(key) {
			fmt.Fprintf(warnings, "Warning: %s: %.100q is not a setting, and has no effect\n",
				human.CleanText(path), key)
		}
	}
}
