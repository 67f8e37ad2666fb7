package lifecycle

import (
	"cmp"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ProviderState is a provider's status. Beside it, a provider may be paused, absent or under suspicion.
type ProviderState string

// The states of a provider. Only an active one is given slots.
const (
	ProviderActive  ProviderState = "active"
	ProviderSuspect ProviderState = "suspect"
	ProviderJailed  ProviderState = "jailed"
	ProviderLeaving ProviderState = "leaving"
	ProviderLeft    ProviderState = "left"
)

// OfProvider returns a provider's state.
func OfProvider(p *types.Provider) ProviderState { return ProviderState(p.Status.Word()) }

type providerEvent string

const (
	providerRegister  providerEvent = "register"
	providerPause     providerEvent = "pause"
	providerResume    providerEvent = "resume"
	providerSuspect   providerEvent = "suspect"
	providerReinstate providerEvent = "reinstate"
	providerJail      providerEvent = "jail"
	providerLeave     providerEvent = "leave"
	providerFinish    providerEvent = "finish leaving"
)

// Missed proofs are counted in a queue, so suspicion can reach a provider that has left, and stay with it when it
// registers again.
var providers = machine[types.Provider, ProviderState, providerEvent]{
	"provider", OfProvider, types.ErrProviderStatus, []rule[ProviderState, providerEvent]{
		{providerRegister, from(ProviderLeft), ProviderActive},
		{providerPause, from(ProviderActive, ProviderSuspect, ProviderJailed, ProviderLeaving), unchanged},
		{providerResume, from(ProviderActive, ProviderJailed), ProviderActive},
		{providerSuspect, from(ProviderActive, ProviderSuspect), ProviderSuspect},
		{providerSuspect, from(ProviderJailed, ProviderLeaving, ProviderLeft), unchanged},
		{providerReinstate, from(ProviderActive, ProviderSuspect), ProviderActive},
		{providerReinstate, from(ProviderJailed, ProviderLeaving, ProviderLeft), unchanged},
		{providerJail, from(ProviderActive, ProviderSuspect, ProviderJailed), ProviderJailed},
		{providerJail, from(ProviderLeaving), unchanged},
		{providerLeave, from(ProviderActive, ProviderSuspect, ProviderJailed), ProviderLeaving},
		{providerFinish, from(ProviderActive, ProviderSuspect, ProviderJailed, ProviderLeaving), ProviderLeft},
	},
}

func makeActive(p *types.Provider) { p.Status, p.Paused = types.ProviderActive, false }

// Register brings back a provider that has left. A new one is active from the start.
func Register(p *types.Provider) error { return providers.fire(p, providerRegister, makeActive) }

// Pause stops new slots from coming.
func Pause(p *types.Provider) error {
	return providers.fire(p, providerPause, func(p *types.Provider) { p.Paused = true })
}

// Resume ends a pause, or a time in jail that is over.
func Resume(p *types.Provider) error { return providers.fire(p, providerResume, makeActive) }

// Suspect puts a provider under suspicion, with the price of that many shards at risk.
func Suspect(p *types.Provider, now types.Epoch, atRisk math.Int, shards uint64) error {
	return providers.fire(p, providerSuspect, func(p *types.Provider) {
		p.SuspectEpoch, p.AtRisk, p.ShardsAtRisk = now, atRisk, shards
		if p.Status == types.ProviderActive {
			p.Status = types.ProviderSuspect
		}
	})
}

func clearSuspicion(p *types.Provider) {
	p.SuspectEpoch, p.AtRisk, p.ShardsAtRisk = 0, math.ZeroInt(), 0
	if p.Status == types.ProviderSuspect {
		p.Status = types.ProviderActive
	}
}

// Reinstate ends a suspicion.
func Reinstate(p *types.Provider) error { return providers.fire(p, providerReinstate, clearSuspicion) }

// Jail keeps a provider that has been slashed from resuming, or registering again, before an epoch.
func Jail(p *types.Provider, until types.Epoch) error {
	return providers.fire(p, providerJail, func(p *types.Provider) {
		p.JailedUntilEpoch = until
		if p.Status != types.ProviderLeaving {
			p.Status = types.ProviderJailed
		}
	})
}

// Leave has a provider hand its slots over.
func Leave(p *types.Provider) error {
	return providers.fire(p, providerLeave, func(p *types.Provider) { p.Status = types.ProviderLeaving })
}

// FinishLeaving lets go of a provider that holds nothing.
func FinishLeaving(p *types.Provider) error {
	return providers.fire(p, providerFinish, func(p *types.Provider) {
		clearSuspicion(p)
		p.Status = types.ProviderLeft
	})
}

// A provider that holds nothing has no proofs to miss, so every assignment is also a roll call. Any proof or
// attestation answers it. The chain cannot tell who is at fault when an upload fails, but it can tell that: an
// owner's word alone therefore takes nobody out of the pool, and saves no fee. None of this changes the state.

// Call starts a roll call, unless one is running.
func Call(p *types.Provider, now types.Epoch) { p.CalledEpoch = cmp.Or(p.CalledEpoch, now) }

// AnswerCall ends the roll call, and reports whether that ends an absence.
func AnswerCall(p *types.Provider) (wasAbsent bool) {
	wasAbsent = p.Absent
	p.CalledEpoch, p.Absent = 0, false
	return wasAbsent
}

// MissCall makes a provider absent if it has let its time to answer pass, and reports whether that is new.
func MissCall(p *types.Provider, now types.Epoch) (turnedAbsent bool) {
	if p.Absent || !p.Silent(now) {
		return false
	}
	p.Absent = true
	return true
}
