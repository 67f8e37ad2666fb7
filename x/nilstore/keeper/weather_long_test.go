//go:build long

package keeper_test

import (
	"flag"
	"testing"
)

var seed = flag.Uint64("seed", 1, "the seed of the year's weather")

func TestYearOfBadWeather(t *testing.T) {
	simulateWeather(t, climate{seed: *seed, fleet: 200, deals: 2000, days: 365, deathsPerYear: 0.2, outageEvery: 30})
}
