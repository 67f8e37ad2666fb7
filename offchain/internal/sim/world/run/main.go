//go:build sim

// Run plays one plan, which it reads as JSON from its standard input, and writes the outcome to its standard output.
// Package build makes it, and the simulator's command starts it once for each run.
package main

import (
	"bufio"
	"encoding/json"
	"flag"
	"io"
	"log"
	"os"
	"runtime/pprof"

	"github.com/nilchain/nilchain/offchain/internal/sim/machine"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/world"
)

func main() {
	logFile := flag.String("log", "", "write the whole trace to this file")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this file")
	flag.Parse()
	var p plan.Plan
	must(json.NewDecoder(os.Stdin).Decode(&p))
	var trace io.Writer
	flush := func() error { return nil }
	if *logFile != "" {
		buffered := bufio.NewWriter(create(*logFile))
		trace, flush = buffered, buffered.Flush
	}
	if *profile != "" {
		must(pprof.StartCPUProfile(create(*profile)))
	}
	must(machine.Run(p.Seed, func() {
		outcome, err := world.Run(p, machine.Settle, trace)
		must(err)
		must(flush())
		must(json.NewEncoder(os.Stdout).Encode(outcome))
		machine.Exit(pprof.StopCPUProfile)
	}))
}

func create(name string) *os.File {
	file, err := os.Create(name)
	must(err)
	return file
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
