package human

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// AbsolutePath also expands the ~ that a shell leaves alone in --home=~/dir.
func AbsolutePath(path string) (string, error) {
	if path == "~" || strings.HasPrefix(path, "~/") {
		user, err := os.UserHomeDir()
		return filepath.Join(user, path[1:]), err
	}
	return filepath.Abs(path)
}

var plainWord = regexp.MustCompile(`^[\w./-]+$`)

// ShellWord quotes text, if need be, for a command that the user is to paste.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(CleanText(text), "'", `'\''`) + "'"
}
