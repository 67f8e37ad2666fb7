// Package disks keeps a provider's shards on any number of disks, each with pack stores of bounded
// size. No work grows with the whole: a store's control file, collection and repair are its own, and
// an index in the provider's home says which store to ask.
//
// The index holds hints. An entry says that a store may have shards of an extent, and is synced before
// the first of them, so no shard is without one. It can be made again from the stores, and a store
// that is not in it yet is asked for everything.
//
// A disk that fails, hangs or goes missing takes only its own shards out of reach.
package disks
