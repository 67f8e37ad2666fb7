package types

// Rules and limits that governance cannot change.
const (
	// SlotsToActivate is the number of attested slots at which a deal of 12 becomes active.
	SlotsToActivate = 10
	// MaxSegmentRecords is the most source records in a history segment.
	MaxSegmentRecords = 128
	// SamplesPerProof is the number of blobs in a challenge. A trial adds as many again.
	SamplesPerProof = 16
	// OpeningDelay is how many proofs after its own a sweep is opened. The seed of the next can be known before the
	// sweep's root is due.
	OpeningDelay = 2
	// TrialSweepPerBlock bounds the shards on trial that a sweep has, for each block of an epoch. With blocks of a
	// second, and half an epoch to do it in, a provider reads 16 MiB of them a second.
	TrialSweepPerBlock = 8
	// RedeemEpochs is how long after a reading key has expired its vouchers can be redeemed.
	RedeemEpochs = 24
	// DoubtfulAfter is the number of late fillers after which a slot is thought hard to fill.
	DoubtfulAfter = 3
	// CommitteeSeats is the number of draws that make up the seed committee.
	CommitteeSeats = 16
	// MDUsPerGiB is the unit in which storage is priced.
	MDUsPerGiB = 128

	// MaxRootsPerCommit bounds a MsgCommitMDU.
	MaxRootsPerCommit = 1024
	// MaxEndpointBytes bounds a provider's endpoint.
	MaxEndpointBytes = 256
	// MaxMonikerBytes bounds a provider's name.
	MaxMonikerBytes = 64
	// MaxDomainBytes bounds a provider's domain.
	MaxDomainBytes = 64
	// MaxProviders is the most addresses that can ever register.
	MaxProviders = 1 << 24
	// MaxWeight is the most that one provider's bond counts for in a draw.
	MaxWeight = 1 << 50
	// MaxAvoided is the most providers that an owner can bar from a deal, and also the most from which
	// it can take slots before all are attested.
	MaxAvoided = 64
	// MaxDemandsPerSlot bounds the unanswered demands on a slot, besides its owner's one.
	MaxDemandsPerSlot = 3
	// MaxOpenDemands bounds the demands on one provider that wait for their deadline. A deal's owner can
	// always add one.
	MaxOpenDemands = 100_000
	// MaxCapacity is the most that one provider can offer: 1 EiB.
	MaxCapacity = 1 << 60
	// MaxLabelBytes bounds a name's label.
	MaxLabelBytes = 128
	// MaxFolderParts bounds the deals of a recorded folder, besides the one with its manifest.
	MaxFolderParts = 32_768
	// MaxVersionsPerDeal is the most names that remember having pointed at one deal.
	MaxVersionsPerDeal = 8
	// MaxDealsPerPinMessage bounds the deals that one message adds to a pin, or sets the renewal of.
	MaxDealsPerPinMessage = 256
	// ReleasesPerMessage is how many deals a message that removes pins lets go of itself.
	ReleasesPerMessage = 32
	// MaxPinsPerDeal bounds the pins that rest on one deal.
	MaxPinsPerDeal = 4096
	// MaxPinsPerLabel bounds the pins of a name and of its unfinished versions. One more displaces the
	// oldest of those.
	MaxPinsPerLabel = 16
	// MaxRefusers is how many of the providers that have refused a deal it remembers.
	MaxRefusers = 64
	// MaxReadingKeys bounds those of one owner.
	MaxReadingKeys = 64
	// MaxVouchersPerMessage bounds a MsgRedeemVouchers.
	MaxVouchersPerMessage = 256
	// MaxReadingAmount bounds a reading balance, a key's deposit and a voucher, in unil.
	MaxReadingAmount = 1 << 62
	// IdleEpochs is how long state that has no deposit and serves no deal stays.
	IdleEpochs = 720
	// MaxPageSize bounds a page of a list query.
	MaxPageSize = 1000
)

// Gas for work that the store does not meter, at about 10 ns a unit.
const (
	// GasVerifyProof covers decoding 128 commitments, folding them and one pairing check. It is
	// charged for each SamplesPerProof blobs.
	GasVerifyProof = 1_200_000
	// GasPerSample comes on top for each blob. It covers the slots from 16 on, whose commitments take
	// the most to derive, and is the same for all so that a proof's gas does not depend on its samples.
	GasPerSample = 16_000
	// GasPerMDURoot covers adding one root to a deal's piece tree.
	GasPerMDURoot = 200
	// GasAttestSlot is all that attesting a slot costs, or one of each 12 in a wider file's deal. It is
	// flat, and includes a share of activating the deal, because a sender cannot know whether its
	// attestation will be the tenth.
	GasAttestSlot = 200_000
	// GasSubmitSegment is all that a vote for a segment costs, whether or not it is the deciding one.
	GasSubmitSegment = 500_000
	// GasPerHash covers one node of an inclusion proof.
	GasPerHash = 50
	// GasVerifyMismatch covers hashing and evaluating one blob, and one pairing check.
	GasVerifyMismatch = 300_000
	// GasVerifyDisclosure covers the same for a blob of any slot, whose commitment is derived from 8.
	GasVerifyDisclosure = 400_000
	// GasVerifyVoucher covers one Ed25519 signature.
	GasVerifyVoucher = 6000
	// GasRelist is all that changing a provider's entries in the pool costs. It is flat, as the work
	// depends on who else has changed theirs in the epoch.
	GasRelist = 40_000
)
