package stage

import (
	"github.com/nilchain/nilchain/offchain/reads"
)

// readingKey follows from an account's key.
func readingKey(key Key) reads.Key { return reads.DeriveKey(key.Address().String(), key.Bytes()) }

// FundReads gives an account a reading key and a balance at genesis.
func (s *Stage) FundReads(key Key, balance, deposit uint64) {
	k := readingKey(key)
	s.Genesis.AddReader(k.Owner, k.Public(), balance, deposit)
}

// Wallet returns a new one for an account that has been funded so.
func Wallet(key Key, node reads.Node) *reads.Wallet {
	return reads.NewWallet(reads.Config{Key: readingKey(key), Connect: reads.Connected(node)})
}
