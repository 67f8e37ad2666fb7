package lifecycle

import "github.com/nilchain/nilchain/x/nilstore/types"

// SlotState says who has a slot, and who is taking it over.
type SlotState string

// The states of a slot. In the last three it has a holder that has to hand it over, or had to at the last review.
const (
	SlotEmpty     SlotState = "empty"     // Nobody is assigned.
	SlotFilling   SlotState = "filling"   // Its provider has yet to attest it.
	SlotHeld      SlotState = "held"      // Its provider has attested it, and is then its holder.
	SlotSuspect   SlotState = "suspect"   // Its holder has missed too many proofs, or a demand.
	SlotRefilling SlotState = "refilling" // A successor is filling it.
	SlotStandby   SlotState = "standby"   // A successor has attested it, and is on trial.
	SlotRetrying  SlotState = "retrying"  // That standby has missed a trial, and another successor is filling it.
)

// OfSlot returns a slot's state.
func OfSlot(s *types.Slot) SlotState {
	switch {
	case !s.Attested && s.Provider == "":
		return SlotEmpty
	case !s.Attested:
		return SlotFilling
	case s.Standby != "" && s.Successor != "":
		return SlotRetrying
	case s.Standby != "":
		return SlotStandby
	case s.Successor != "":
		return SlotRefilling
	case s.Suspect:
		return SlotSuspect
	default:
		return SlotHeld
	}
}

type slotEvent string

const (
	slotAssign      slotEvent = "assign"
	slotAttest      slotEvent = "attest"
	slotReview      slotEvent = "review"
	slotDemand      slotEvent = "lapse or answer"
	slotRefuse      slotEvent = "refuse"
	slotHolderTrial slotEvent = "holder's trial"
	slotTrial       slotEvent = "standby's trial"
	slotTakeOver    slotEvent = "take over"
	slotDropFiller  slotEvent = "drop filler"
	slotDropStandby slotEvent = "drop standby"
	slotDropHolder  slotEvent = "drop holder"
)

// attested lists the states in which a slot has a holder.
var attested = from(SlotHeld, SlotSuspect, SlotRefilling, SlotStandby, SlotRetrying)

var slots = machine[types.Slot, SlotState, slotEvent]{"slot", OfSlot, types.ErrDealStatus, []rule[SlotState, slotEvent]{
	{slotAssign, from(SlotEmpty), SlotFilling},
	{slotAssign, from(SlotHeld, SlotSuspect), SlotRefilling},
	{slotAssign, from(SlotStandby), SlotRetrying},
	{slotAttest, from(SlotFilling), SlotHeld},
	{slotAttest, from(SlotRefilling), SlotStandby},
	{slotReview, from(SlotHeld), SlotSuspect},
	{slotReview, from(SlotSuspect), SlotHeld},
	{slotReview, attested, unchanged},
	{slotDemand, attested, unchanged},
	{slotRefuse, attested, unchanged},
	{slotHolderTrial, attested, unchanged},
	{slotTrial, from(SlotStandby, SlotRetrying), unchanged},
	{slotTakeOver, from(SlotStandby), SlotHeld},
	{slotDropFiller, from(SlotFilling), SlotEmpty},
	{slotDropFiller, from(SlotRefilling), SlotHeld},
	{slotDropFiller, from(SlotRefilling), SlotSuspect},
	{slotDropFiller, from(SlotRetrying), SlotStandby},
	{slotDropStandby, from(SlotStandby), SlotHeld},
	{slotDropStandby, from(SlotStandby), SlotSuspect},
	{slotDropStandby, from(SlotRetrying), SlotRefilling},
	{slotDropHolder, from(SlotHeld, SlotSuspect), SlotEmpty},
}}

func setFiller(s *types.Slot, provider string) {
	if s.Attested {
		s.Successor = provider
	} else {
		s.Provider = provider
	}
}

// Assign gives a filler to a slot that has none, and takes the slot out of the repair queue. It counts the filler
// before if that one was late.
func Assign(s *types.Slot, provider string, lastWasLate bool) error {
	return slots.fire(s, slotAssign, func(s *types.Slot) {
		setFiller(s, provider)
		s.Wanted = false
		if lastWasLate {
			s.LateFillers++
		}
	})
}

// Attest records that the filler has the data. A successor becomes the standby. If nobody else has the slot, it is
// the filler's at once, but a piece of history and a slot with a bounty stay unproved until a trial.
func Attest(s *types.Slot, history bool) error {
	return slots.fire(s, slotAttest, func(s *types.Slot) {
		s.Wanted = false
		if s.Attested {
			s.Standby, s.Successor = s.Successor, ""
		} else {
			s.Attested, s.LateFillers, s.Unproved = true, 0, history || s.Bounty.IsPositive()
		}
	})
}

// Review copies to the slot whether its holder is suspect.
func Review(s *types.Slot, suspect bool) error {
	return slots.fire(s, slotReview, func(s *types.Slot) { s.Suspect = suspect })
}

// NoteLapse counts a demand that the holder has not answered in time. The next review makes the slot suspect.
func NoteLapse(s *types.Slot) error {
	return slots.fire(s, slotDemand, func(s *types.Slot) { s.LapsedDemands++ })
}

// NoteLateAnswer takes such a demand off the count.
func NoteLateAnswer(s *types.Slot) error {
	return slots.fire(s, slotDemand, func(s *types.Slot) { s.LapsedDemands-- })
}

// Refuse records that the holder wants to hand the slot over.
func Refuse(s *types.Slot) error {
	return slots.fire(s, slotRefuse, func(s *types.Slot) { s.Refused = true })
}

// NoteHolderTrial records whether the holder has passed a trial, or has yet to.
func NoteHolderTrial(s *types.Slot, passed bool) error {
	return slots.fire(s, slotHolderTrial, func(s *types.Slot) { s.Unproved = !passed })
}

// NoteStandbyTrial records whether the standby passed its last trial.
func NoteStandbyTrial(s *types.Slot, passed bool) error {
	return slots.fire(s, slotTrial, func(s *types.Slot) { s.StandbyMissed = !passed })
}

// TakeOver makes the standby the holder.
func TakeOver(s *types.Slot) error {
	return slots.fire(s, slotTakeOver, func(s *types.Slot) {
		s.Provider, s.Suspect, s.Unproved, s.LapsedDemands = s.Standby, false, false, 0
		s.Standby, s.StandbyMissed, s.LateFillers, s.Refused = "", false, 0, false
	})
}

// DropFiller takes the filler off the slot.
func DropFiller(s *types.Slot) error {
	return slots.fire(s, slotDropFiller, func(s *types.Slot) { setFiller(s, "") })
}

// DropStandby takes the standby off the slot.
func DropStandby(s *types.Slot) error {
	return slots.fire(s, slotDropStandby, func(s *types.Slot) { s.Standby, s.StandbyMissed = "", false })
}

// DropHolder empties a slot that nobody is taking over.
func DropHolder(s *types.Slot) error {
	return slots.fire(s, slotDropHolder, func(s *types.Slot) {
		s.Provider, s.Attested, s.Suspect, s.Unproved, s.LapsedDemands = "", false, false, false, 0
		s.Refused = false
	})
}

// Want puts a slot in the repair queue or takes it out, and reports whether it has just joined. A slot can wait
// there in any state, since a filler that is late keeps it until another is found.
func Want(s *types.Slot, wanted bool) (joined bool) {
	joined = wanted && !s.Wanted
	s.Wanted = wanted
	return joined
}

// ForgetLateFillers has the slot's next filler start with the usual time.
func ForgetLateFillers(s *types.Slot) { s.LateFillers = 0 }

// Late reports whether the slot's filler is past its deadline at a height.
func Late(s *types.Slot, height int64) bool { return s.Deadline != 0 && s.Deadline <= height }

// InDoubt reports whether an attested slot's holder, which is given, may not have its data.
func InDoubt(s *types.Slot, holder *types.Provider) bool {
	return holder.Suspect() || s.LapsedDemands > 0
}

// MustMove reports whether an attested slot needs a successor.
func MustMove(d *types.Deal, s *types.Slot, holder *types.Provider) bool {
	return d.Challenged() && (InDoubt(s, holder) || s.Refused || holder.Status == types.ProviderLeaving)
}

// WantedSlots returns a deal's wanted slots that are not doubtful or, if there are none, those that are.
func WantedSlots(d *types.Deal) (wanted []uint32, doubtful bool) {
	var rest []uint32
	for i := range uint32(len(d.Slots)) {
		if d.Slots[i].Wanted && d.Doubtful(i) {
			rest = append(rest, i)
		} else if d.Slots[i].Wanted {
			wanted = append(wanted, i)
		}
	}
	if len(wanted) > 0 {
		return wanted, false
	}
	return rest, true
}
