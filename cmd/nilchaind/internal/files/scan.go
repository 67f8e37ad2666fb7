package files

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/git-pkgs/gitignore"
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
)

const (
	flagExclude    = "exclude"
	flagSkipErrors = "skip-errors"
	// maxNamed is how many files of one kind are named on standard error.
	maxNamed = 20
	// maxPatterns bounds --exclude, since each path is tried against each.
	maxPatterns = 10_000
)

func addScanFlags(cmd *cobra.Command) {
	cmd.Flags().StringArray(flagExclude, nil, "leave out what matches a pattern, by gitignore's rules; repeat for more")
	cmd.Flags().Bool(flagSkipErrors, false, "leave out files that vanish, change or cannot be read, and exit with 3")
}

// excluder has the patterns of --exclude.
type excluder struct {
	matcher *gitignore.Matcher
	// idle has the patterns that were given one by one and have yet to match, by their lines.
	idle map[int]string
}

func (e *excluder) excludes(path string, isDir bool) bool {
	if isDir {
		path += "/"
	}
	match := e.matcher.MatchDetail(path)
	delete(e.idle, match.Line)
	return match.Ignored
}

// excluderOf takes each value as the lines of a .gitignore file.
func excluderOf(cmd *cobra.Command) (*excluder, error) {
	values, _ := cmd.Flags().GetStringArray(flagExclude) // The flag is of that type.
	var lines []string
	idle := map[int]string{}
	for _, value := range values {
		if value != "" && !strings.Contains(value, "\n") {
			idle[len(lines)+1] = value
		}
		for line := range strings.Lines(strings.TrimPrefix(value, "\ufeff")) {
			line = strings.TrimRight(line, "\r\n")
			// A shell completes a path in this form, which to git would match nothing.
			if rest, relative := strings.CutPrefix(line, "./"); relative {
				line = "/" + rest
			}
			lines = append(lines, line)
		}
	}
	if len(lines) > maxPatterns {
		return nil, fmt.Errorf("--%s has %d patterns; the limit is %d", flagExclude, len(lines), maxPatterns)
	}
	matcher := gitignore.New("")
	matcher.AddPatterns([]byte(strings.Join(lines, "\n")), "")
	if bad := matcher.Errors(); len(bad) > 0 {
		return nil, fmt.Errorf("--%s %q: %s", flagExclude, bad[0].Pattern, bad[0].Message)
	}
	return &excluder{matcher, idle}, nil
}

// hashingBar returns what shows the bytes that several goroutines read, and what clears that.
func hashingBar(cmd *cobra.Command) (read func(bytes int), finish func()) {
	var (
		mu     sync.Mutex
		hashed int64
	)
	bar := progress.New(cmd, progress.Unknown)
	return func(bytes int) {
		mu.Lock()
		defer mu.Unlock()
		hashed += int64(bytes)
		bar.Show(string(client.Hashing), hashed)
	}, bar.Clear
}

func scan(cmd *cobra.Command, dir string) (*folder.Tree, error) {
	patterns, err := excluderOf(cmd)
	if err != nil {
		return nil, err
	}
	read, finish := hashingBar(cmd)
	options := folder.ScanOptions{Exclude: patterns.excludes, SkipErrors: isSet(cmd, flagSkipErrors), Progress: read}
	tree, err := folder.ScanWith(cmd.Context(), dir, options)
	finish()
	if err != nil {
		return nil, err
	}
	for _, line := range slices.Sorted(maps.Keys(patterns.idle)) {
		tell(cmd, "--%s %q left nothing out. Patterns start at the folder's top.", flagExclude, patterns.idle[line])
	}
	if len(tree.Skipped) > 0 {
		tell(cmd, "Skipping devices, sockets and named pipes: %s.", quoteSome(tree.Skipped))
	}
	return tree, nil
}

// omissions is the JSON of what a folder is stored without, and of what its owner may have overlooked.
type omissions struct {
	Skipped []string      `json:"skipped"`
	Failed  []failureView `json:"failed"`
	Hidden  []string      `json:"hidden"`
}

type failureView struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

func omissionsOf(tree *folder.Tree, hidden []string) omissions {
	o := omissions{append([]string{}, tree.Skipped...), []failureView{}, append([]string{}, hidden...)}
	for _, failure := range tree.Failed {
		o.Failed = append(o.Failed, failureView{failure.Path, failure.Cause.Error()})
	}
	return o
}

// verdict names every file that has failed, since a backup's owner must learn of each. It is nil if there is none.
func (o omissions) verdict(cmd *cobra.Command) error {
	if len(o.Failed) == 0 {
		return nil
	}
	for _, failure := range o.Failed {
		tell(cmd, "Left out %q: %s.", failure.Path, failure.Error)
	}
	lack := fmt.Sprintf("the folder lacks %s that vanished, changed or could not be read", count(len(o.Failed), "path"))
	return &output.IncompleteError{Lack: lack}
}
