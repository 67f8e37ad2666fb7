package vault

import (
	"encoding/binary"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// format is the version of the local index, of volumes and of heads.
const format = 1

// The first byte of a database key says what it is. Only records are sealed; the rest is local.
const (
	// A record's value starts with the number of the change that wrote it.
	recordPrefix = "r"
	// The log has a key for each record that is newer than the first run: its change's number, then its key.
	logPrefix = "l"
	// A former value is one that an unsealed change wrote and a later one replaced. Its key is like the log's, and
	// it starts with the number of that later change.
	formerPrefix = "f"
	// A member key is a volume and an offset, and its value the extent there. Volume 0 is the spool.
	memberPrefix = "m"
	// An unsealed extent of one frame is kept in the database, where many share one sync.
	inlinePrefix = "i"
	// An orphan is an extent that only readers keep alive.
	orphanPrefix = "o"
	// A route is what reading a volume needs from the chain.
	routePrefix = "w"

	tallyKey, sealedKey, pendingKey = "s-tally", "s-sealed", "s-pending"
	// keptKey is there while a rebuild is under way.
	keptKey = "s-kept"
)

// The vault's own tables. Those of its users have lower-case letters.
const (
	extents Table[extent]      = 'X'
	loose   Table[looseVolume] = 'L'
	volumes Table[volume]      = 'V'
)

// tally is written with every change.
type tally struct {
	// Seq numbers the last change, and Written the last that a user made. Only those call for sealing.
	Seq, Written uint64
	// Bytes is what the spool holds, and Oldest when the first unsealed change was made.
	Bytes  int64
	Oldest time.Time
	// Queued counts the extents ever spooled. It gives each its place in the queue.
	Queued int64
	// FirstCut is the change since which former values have been kept.
	FirstCut uint64
}

// sealedState describes the head that the local index rests on.
type sealedState struct {
	Format int
	// Owner tells the secret from others.
	Owner string
	Head  Head
	position
	Runs       []run
	NextVolume volumeID
}

type volumeID uint64

// spooled is the volume of extents that are not sealed yet.
const spooled volumeID = 0

func (id volumeID) key() string { return number(uint64(id)) }

// number is a key that sorts as n does.
func number(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }

func numberIn(key string) uint64 { return binary.BigEndian.Uint64([]byte(key)) }

// volume is the content of one deal.
type volume struct {
	CID  string
	Size int64
	// Live is the stored bytes of its extents that are still in use, those of runs aside, and Extents their number.
	Live    int64 `json:",omitzero"`
	Extents int64 `json:",omitzero"`
}

// paid is the bytes that a deal of some size is charged for.
func paid(size int64) int64 { return (size + mdu.UserBytes - 1) / mdu.UserBytes * mdu.UserBytes }

// place is where an extent's ciphertext starts.
type place struct {
	Volume volumeID `json:"v"`
	Offset int64    `json:"o"`
}

func (p place) memberKey() string { return memberPrefix + p.Volume.key() + number(uint64(p.Offset)) }

// extent is the record of bytes that were encrypted together. They never change, but can move.
type extent struct {
	place
	// Size counts plaintext.
	Size int64 `json:"n"`
	Refs int   `json:"r"`
}

// placedExtent is an extent that has no record, as it holds records.
type placedExtent struct {
	place
	ID   ExtentID
	Size int64
}

// run is the records that changed in a range of changes, with their values at its end. The first
// run has all the records.
type run struct {
	Through uint64
	Records int
	Extents []placedExtent
}
