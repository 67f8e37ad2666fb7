//go:build !pebbledb

package app

// cometDBBackend is goleveldb, as CometBFT has pebble only under its build tag.
const cometDBBackend = "goleveldb"
