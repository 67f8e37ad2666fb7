package vault

import (
	"iter"

	"github.com/cockroachdb/pebble"
)

// Table is a kind of record, kept as JSON in the order of its keys. Its value is a lower-case letter
// that no other table has.
type Table[T any] byte

func (t Table[T]) key(key string) string { return string(rune(t)) + key }

// Get returns a record, and whether there is one.
func (t Table[T]) Get(tx *Tx, key string) (value T, found bool) {
	data, _, found := tx.record(t.key(key))
	if found {
		value = decode[T](tx, key, data)
	}
	return value, found
}

// Set writes a record.
func (t Table[T]) Set(tx *Tx, key string, value T) {
	tx.setRecord(t.key(key), encode(tx, value), tx.tally.Seq)
}

// Delete removes a record, if there is one.
func (t Table[T]) Delete(tx *Tx, key string) { tx.setRecord(t.key(key), nil, tx.tally.Seq) }

// Range yields the records whose keys have a prefix, from the key prefix+from on. It leaves the
// prefix out of the keys, and does not see changes that are made meanwhile.
func (t Table[T]) Range(tx *Tx, prefix, from string) iter.Seq2[string, T] {
	return func(yield func(string, T) bool) {
		for key, data := range tx.scan(recordPrefix+t.key(prefix), from) {
			if !yield(key, decode[T](tx, key, data[seqSize:])) {
				return
			}
		}
	}
}

// Count walks the records whose keys have a prefix.
func (t Table[T]) Count(tx *Tx, prefix string) (n int) {
	for range tx.scan(recordPrefix+t.key(prefix), "") {
		n++
	}
	return n
}

// Cursor is for a walk that skips. The caller closes it.
func (t Table[T]) Cursor(tx *Tx, prefix string) *Cursor[T] {
	prefix = recordPrefix + t.key(prefix)
	return &Cursor[T]{tx, prefix, tx.iterate(prefix)}
}

// Cursor moves forward over the records that have a prefix. Its keys leave that out.
type Cursor[T any] struct {
	tx     *Tx
	prefix string
	it     *pebble.Iterator
}

// Seek moves to the first record whose key is not less, and reports whether there is one.
func (c *Cursor[T]) Seek(key string) bool { return c.it != nil && c.it.SeekGE([]byte(c.prefix+key)) }

// Next moves on by one, and reports whether there is a record.
func (c *Cursor[T]) Next() bool { return c.it.Next() }

// Key is the present record's.
func (c *Cursor[T]) Key() string { return string(c.it.Key()[len(c.prefix):]) }

// Value is the present record.
func (c *Cursor[T]) Value() T { return decode[T](c.tx, c.prefix, c.it.Value()[seqSize:]) }

// Close ends the walk.
func (c *Cursor[T]) Close() {
	if c.it != nil {
		c.tx.fail(c.it.Close())
	}
}
