package root

import (
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cosmos/cosmos-sdk/version"

	"github.com/nilchain/nilchain/app"
)

// sections sorts the top-level commands by who needs them. Any other command
// is listed under "Additional Commands".
var sections = []struct {
	title    string
	commands []string
}{
	{"For users:", []string{
		"put", "get", "ls", "name", "identity", "status", "audit", "cid", "mdu", "aggregate", "devnet",
	}},
	{"For rollups:", []string{"da"}},
	{"Using the chain:", []string{"keys", "query", "tx", "config"}},
	{"For providers and other operators:", []string{"provider", "aggregator", "gateway", "s3", "store"}},
	{"For validators and other nodes:", []string{
		"init", "genesis", "start", "archiver", "history", "comet", "snapshots", "export", "prune", "rollback",
	}},
}

func arrangeHelp(root *cobra.Command) {
	for _, section := range sections {
		for _, cmd := range root.Commands() {
			if !slices.Contains(section.commands, cmd.Name()) {
				continue
			}
			if !root.ContainsGroup(section.title) {
				root.AddGroup(&cobra.Group{ID: section.title, Title: section.title})
			}
			cmd.GroupID = section.title
		}
	}
	show := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		cmd.Long, cmd.Example = localize(cmd.Long), localize(cmd.Example)
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { flag.Usage = localize(flag.Usage) })
		show(cmd, args)
	})
	root.SetHelpCommand(&cobra.Command{Use: "help [COMMAND]...", Short: "Explain a command", RunE: runHelp})
	// Added now, rather than when cobra runs, so that makeStrict sees it.
	root.InitDefaultCompletionCmd()
}

func runHelp(cmd *cobra.Command, args []string) error {
	topic, rest, err := cmd.Root().Find(args)
	if err != nil {
		return err
	}
	if len(rest) > 0 {
		return unknownCommand(topic, rest[0])
	}
	topic.InitDefaultHelpFlag()
	return topic.Help()
}

// localize puts this chain's coin and addresses into the SDK's examples.
func localize(text string) string {
	text = regexp.MustCompile(`(\d)(stake|uatom|photino)\b`).ReplaceAllString(text, "${1}"+app.Denom)
	address := regexp.MustCompile(`\bcosmos(valoper|valcons)?s?(1[a-z0-9]*\.*|\.\.\.)`)
	text = address.ReplaceAllString(text, app.AddressPrefix+"${1}1...")
	names := strings.NewReplacer(`"stake"`, `"`+app.Denom+`"`, "/uatom", "/"+app.Denom, "<appd>", version.AppName)
	return names.Replace(text)
}
