// Package pack is the workers' disk store: an ordered map from keys to
// checksummed values that survives crashes and gives space back while it runs.
//
// Values and the nodes of a copy-on-write B+ tree are records in an append-only
// log. Records keep their virtual offset for life and point only backwards; a
// commit names a root. The log is cut into chunk files, listed in one control
// file. Collection replaces chunks that hold enough dead bytes with dense
// copies, one at a time, by replacing the control file. Readers never wait for
// it: one that loses a chunk in mid-read starts again on the new list.
//
// In this package a chunk is always such a file, and a record an entry of the
// log. They have nothing to do with the chunks of a blob or history records.
//
// A store has one writer and any number of read-only followers, in any
// process. docs/design/pack-store.md describes the format.
package pack
