package app

import (
	"runtime"
	"sync"

	dbm "github.com/cosmos/cosmos-db"
)

// tidyDB closes the iterators that their users drop. The SDK drops one whenever gas runs out just
// as it is opened, which any sender can arrange, and pebble deletes no file that an open iterator
// could read: pruning would free nothing.
type tidyDB struct {
	dbm.DB
	mu     sync.Mutex
	closed bool
}

func (db *tidyDB) Iterator(start, end []byte) (dbm.Iterator, error) {
	return db.watch(db.DB.Iterator(start, end))
}

func (db *tidyDB) ReverseIterator(start, end []byte) (dbm.Iterator, error) {
	return db.watch(db.DB.ReverseIterator(start, end))
}

func (db *tidyDB) Close() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.closed = true
	return db.DB.Close()
}

func (db *tidyDB) watch(inner dbm.Iterator, err error) (dbm.Iterator, error) {
	if err != nil {
		return nil, err
	}
	it := &watchedIterator{Iterator: inner}
	it.cleanup = runtime.AddCleanup(it, db.closeDropped, inner)
	return it, nil
}

func (db *tidyDB) closeDropped(it dbm.Iterator) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if !db.closed {
		_ = it.Close() // Nobody is left to tell.
	}
}

// watchedIterator stays reachable during each call that reads the database, lest it be closed then.
type watchedIterator struct {
	dbm.Iterator
	cleanup runtime.Cleanup
}

func (it *watchedIterator) Valid() bool {
	defer runtime.KeepAlive(it)
	return it.Iterator.Valid()
}

func (it *watchedIterator) Next() {
	defer runtime.KeepAlive(it)
	it.Iterator.Next()
}

func (it *watchedIterator) Key() []byte {
	defer runtime.KeepAlive(it)
	return it.Iterator.Key()
}

func (it *watchedIterator) Value() []byte {
	defer runtime.KeepAlive(it)
	return it.Iterator.Value()
}

func (it *watchedIterator) Error() error {
	defer runtime.KeepAlive(it)
	return it.Iterator.Error()
}

func (it *watchedIterator) Close() error {
	defer runtime.KeepAlive(it)
	it.cleanup.Stop()
	return it.Iterator.Close()
}
