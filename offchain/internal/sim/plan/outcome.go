package plan

// Outcome is what a run reports.
type Outcome struct {
	// Digest is the hash of the whole trace: every note, every line that a worker logged, and every block.
	Digest string
	// Failure is nil if every check held.
	Failure *Failure `json:",omitempty"`
	// Notes is the readable part of the trace.
	Notes  []string
	Epochs int
	// Counts has how often each kind of fault was inflicted, under "fault/", and other things of note.
	Counts map[string]int
	// Strain is, for each bound on an honest party's wait or loss, the largest part of it that was used.
	Strain map[Check]float64
	Money  Money
}

// What a run of the market counts, for the operator of the three providers.
const (
	ShardEpochs = "market/shards kept for an epoch"
	BlobsServed = "market/blobs served to others"
	BlobsGained = "market/blobs read from others"
)

// Check names one of the things that must hold.
type Check string

// Failure is the first check that did not hold.
type Failure struct {
	Check Check
	At    Tick
	Cause string
}

// Money is how the two sides fared, in unil.
type Money struct {
	// Opponent is the change in all that the opponent owns: balances, bonds, earnings, deposits and escrows.
	Opponent int64
	// Providers is the same for the honest providers.
	Providers int64
	// Unprotected counts, over the honest deals, each epoch for which a slot lacked a good holder.
	Unprotected int64
}
