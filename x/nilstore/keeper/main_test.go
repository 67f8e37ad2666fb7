package keeper_test

import (
	"flag"
	"runtime/debug"
	"testing"
)

// TestMain collects garbage less often: each test starts an app, and makes much of it over a small heap.
// Benchmarks keep a node's setting.
func TestMain(m *testing.M) {
	flag.Parse()
	if flag.Lookup("test.bench").Value.String() == "" {
		debug.SetGCPercent(600)
	}
	m.Run()
}
