package worker_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/nilchain/nilchain/internal/worker"
)

type config struct {
	Title   string          `toml:"title" doc:"A name. It can be anything."`
	MaxBody worker.Size     `toml:"max-body" doc:"A size."`
	Pause   worker.Duration `toml:"pause" doc:"A time."`
	Count   int             `toml:"count" doc:"A number."`
	Open    bool            `toml:"open" doc:"A switch."`
	Peers   []string        `toml:"peers" doc:"A list."`
	worker.LogConfig
}

func (c config) Validate() error {
	if c.Count < 0 {
		return errors.New("count is negative")
	}
	return c.LogConfig.Validate()
}

var settings = worker.Settings[config]{Name: "demo", Defaults: func() config {
	return config{MaxBody: 1 << 20, Count: 3, LogConfig: worker.DefaultLogConfig()}
}}

func homeWith(t *testing.T, text string) string {
	home := t.TempDir()
	require.NoError(t, os.WriteFile(settings.Path(home), []byte(text), 0o600))
	return home
}

func TestWrittenSettingsLoadExactly(t *testing.T) {
	home, want := t.TempDir(), settings.Defaults()
	want.Title, want.MaxBody, want.Pause = "a \"b\"\n<$1> \\ é", 1<<30+1, worker.Duration(1500*time.Microsecond)
	want.Open, want.Peers = true, []string{"x", "y"}
	require.NoError(t, settings.Write(home, want))
	got, err := settings.Load(home, nil)
	require.NoError(t, err)
	require.Equal(t, want, got)
	text, err := os.ReadFile(settings.Path(home))
	require.NoError(t, err)
	require.Contains(t, string(text), "# A number.\ncount = 3\n")
}

func TestWriteKeepsTheOperatorsLines(t *testing.T) {
	home := homeWith(t, "# mine\nmax_body = '2 MiB'\ncount = 4")
	changed, err := settings.Load(home, nil)
	require.NoError(t, err)
	changed.Count, changed.Title = 5, "$1"
	require.NoError(t, settings.Write(home, changed))
	text, err := os.ReadFile(settings.Path(home))
	require.NoError(t, err)
	require.Equal(t, "# mine\nmax_body = '2 MiB'\ncount = 5\n\n# A name. It can be anything.\ntitle = \"$1\"\n", string(text))
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	home := homeWith(t, "title = 'file'\ncount = 1\npause = '1s'\n")
	t.Setenv("NILCHAIN_DEMO_COUNT", "2")
	t.Setenv("NILCHAIN_DEMO_TITLE", "environment")
	t.Setenv("NILCHAIN_DEMO_SERVICE_HOST", "set by a container platform")
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	settings.AddFlags(flags)
	require.NoError(t, flags.Parse([]string{"--title", "flag", "--open", "--peers", "a, b"}))
	got, err := settings.Load(home, flags)
	require.NoError(t, err)
	want := settings.Defaults()
	want.Title, want.Count, want.Pause, want.Open, want.Peers = "flag", 2, worker.Duration(time.Second), true, []string{"a", "b"}
	require.Equal(t, want, got)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const text = "# é\nMax_Body = \" 8 mib \"\nopen = 'Yes'\n"
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	require.NoError(t, err)
	for _, saved := range []string{text, "\ufeff" + text, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"), utf16} {
		got, err := settings.Load(homeWith(t, saved), nil)
		require.NoError(t, err)
		require.Equal(t, worker.Size(8<<20), got.MaxBody)
		require.True(t, got.Open)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"max-boddy = 1":              `"max-boddy": no such setting; did you mean max-body?`,
		"elephant = 1":               `"elephant": no such setting`,
		"[server]\ncount = 1":        `"server": this file has no sections`,
		"max-body = 1\nmax_body = 2": "already set as max-body",
		"max-body = 'lots'":          `"max-body": "lots" is not a size`,
		"\nmax-body = 8MiB":          `line 2 ("max-body")`,
		"pause = 30":                 `"30" is not a duration`,
		"count = 1.5":                "not a whole number",
		"count = [1]":                "not a list",
		"count = -1":                 "count is negative",
		"open = 'maybe'":             "not true or false",
		"log-level = 'loud'":         "log-level",
		"# Caf\xe9":                  "save it as UTF-8",
		"count =\u00a01":             "line 1: replace its no-break space",
		"c\x00o\x00":                 "save it as UTF-8",
		strings.Repeat("#", 2<<20):   "larger than 1 MiB",
	} {
		_, err := settings.Load(homeWith(t, text), nil)
		require.ErrorContains(t, err, want)
	}
	t.Setenv("NILCHAIN_DEMO_LOG_LEVL", "debug")
	_, err := settings.Load(t.TempDir(), nil)
	require.ErrorContains(t, err, "$NILCHAIN_DEMO_LOG_LEVL: no such setting; did you mean NILCHAIN_DEMO_LOG_LEVEL?")
}

func TestKeyIsMadeOnceAndKeptPrivate(t *testing.T) {
	home := t.TempDir()
	_, err := worker.LoadKey(home, "demo")
	require.ErrorIs(t, err, os.ErrNotExist)
	first, err := worker.EnsureKey(home, "demo")
	require.NoError(t, err)
	second, err := worker.EnsureKey(home, "demo")
	require.NoError(t, err)
	require.Equal(t, first.Address(), second.Address())
	info, err := os.Stat(worker.KeyPath(home, "demo"))
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode().Perm())

	for _, bad := range []string{"secret words", strings.Repeat("00", 32), strings.Repeat("ff", 32), "abcd"} {
		require.NoError(t, os.WriteFile(worker.KeyPath(home, "demo"), []byte(bad), 0o600))
		_, err = worker.EnsureKey(home, "demo")
		require.ErrorContains(t, err, "is not a secp256k1 key")
		require.NotContains(t, err.Error(), bad)
	}
}
