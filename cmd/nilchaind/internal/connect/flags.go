package connect

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/client"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// FlagText returns a flag's value, or nothing if the command lacks the flag.
func FlagText(cmd *cobra.Command, name string) string {
	if flag := cmd.Flag(name); flag != nil {
		return flag.Value.String()
	}
	return ""
}

// Home returns the command's home, as an absolute path.
func Home(cmd *cobra.Command) string { return client.GetClientContextFromCmd(cmd).HomeDir }

var amountText = regexp.MustCompile(`^0*(\d{1,30})(` + types.Denom + `)?$`)

// Amount reads a flag such as 5_000unil. The amount is nil if the flag is empty.
func Amount(cmd *cobra.Command, name string) (math.Int, error) {
	text := FlagText(cmd, name)
	if text == "" {
		return math.Int{}, nil
	}
	amount, err := ParseAmount(text)
	if err != nil {
		return amount, fmt.Errorf("--%s: %w", name, err)
	}
	return amount, nil
}

// ParseAmount reads an amount such as 5_000unil.
func ParseAmount(text string) (math.Int, error) {
	match := amountText.FindStringSubmatch(
		strings.ToLower(strings.ReplaceAll(strings.Join(strings.Fields(text), ""), "_", "")))
	if match == nil {
		return math.Int{}, fmt.Errorf("%.64q is not an amount such as 1000%s", text, types.Denom)
	}
	amount, _ := math.NewIntFromString(match[1]) // digits that fit
	return amount, nil
}

// Duration reads a flag such as 90d, which must be longer than zero.
func Duration(cmd *cobra.Command, name string) (time.Duration, error) {
	d, err := human.ParseDuration(FlagText(cmd, name))
	if err == nil && d <= 0 {
		err = errors.New("it must be longer than zero")
	}
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return d, nil
}

// CollectOften keeps garbage from doubling a heap that is mostly fixed buffers.
// They hold no pointers, so collecting often is cheap.
func CollectOften() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(20)
	}
}
