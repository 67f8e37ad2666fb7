package connect

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// FlagSlots sets the width of a deal.
const FlagSlots = "slots"

// AddSlotsFlag adds --slots.
func AddSlotsFlag(cmd *cobra.Command, usage string) {
	cmd.Flags().String(FlagSlots, strconv.Itoa(mdu.Slots), usage)
}

// Slots reads --slots.
func Slots(cmd *cobra.Command) (int, error) {
	text := FlagText(cmd, FlagSlots)
	slots, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || slots < mdu.Slots || slots > mdu.MaxSlots {
		return 0, fmt.Errorf("--%s is %.40q; it must be a number from %d to %d", FlagSlots, text, mdu.Slots, mdu.MaxSlots)
	}
	return slots, nil
}
