//go:build pebbledb

package app

// cometDBBackend is pebble, which gives disk space back after pruning.
const cometDBBackend = "pebbledb"
