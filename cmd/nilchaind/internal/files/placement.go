package files

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const flagAvoid = "avoid"

func addPlacementFlags(cmd *cobra.Command) {
	connect.AddSlotsFlag(cmd,
		"how many providers share it, from 12 to 32; any 8 can give it back, and the price is by the slot")
	cmd.Flags().StringSlice(flagAvoid, nil,
		"providers that must never get a slot, by address (repeat it, or use commas)")
}

func avoidFlag(cmd *cobra.Command) []string {
	given, _ := cmd.Flags().GetStringSlice(flagAvoid)
	return slices.Collect(strings.FieldsSeq(strings.Join(given, " ")))
}

// survival says in a line what a deal of that many slots survives.
func survival(slots int) string {
	spare := slots - mdu.DataSlots
	// The binomial tail: more than the spare slots fall to a third of the bond.
	chance, ways := 0.0, 1.0
	for hostile := slots; hostile > spare; hostile-- {
		chance += ways * math.Pow(1.0/3, float64(hostile)) * math.Pow(2.0/3, float64(slots-hostile))
		ways *= float64(hostile) / float64(slots-hostile+1)
	}
	odds := fmt.Sprintf("%.0f%%", 100*chance)
	if chance < 0.01 {
		rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.1e", 1/chance), 64)
		odds = fmt.Sprintf("1 in %.0f", rounded)
	}
	return fmt.Sprintf("With %d slots it survives the loss of any %d providers; "+
		"the chance that a hostile third of the providers' bond could destroy it is %s (see --%s).",
		slots, spare, odds, connect.FlagSlots)
}
