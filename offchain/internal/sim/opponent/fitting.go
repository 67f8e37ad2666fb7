package opponent

import (
	"cmp"
	"fmt"
	"slices"

	"google.golang.org/protobuf/reflect/protoreflect"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A fit gives a field the values that agree with the subject and the chain. It reports false if it has none to give.
type fit func(*draft, field) ([]value, bool)

// fitting has the fits by the names of fields, in whatever message.
var fitting map[string]fit

// Some fits write nested messages, and so refer to the table.
func init() { //nolint:gochecknoinits // The table cannot refer to itself in its declaration.
	fitting = map[string]fit{
		"owner": fitOwner, "sender": fitSender, "validator": fitValidator, "payee": absent,
		"receiver": fitOwner, "avoid": fitAvoid, "providers": fitProviders,

		"endpoint": fitEndpoint, "capacity": fitCapacity, "bond": fitBond, "domain": fitDomain,

		"cid": fitCID, "max_price": fitMaxPrice, "layout": absent, "until_epoch": absent, "slots": fitSlots,
		"deal_id": fitDeal, "deal_ids": fitDeals, "parts": fitDeals, "first_index": fitFirstIndex, "roots": fitRoots,
		"slot": fitSlot, "mdu": fitMDU, "row": fitRow, "blob": absent,

		"pin": fitPin, "id": absent, "label": fitLabel, "previous_cid": fitPreviousCID,
		"previous_sequence": func(d *draft, _ field) ([]value, bool) { return number(d.subject.sequence), true },

		"epoch":  func(d *draft, _ field) ([]value, bool) { return number(d.now.epoch().Number - 1), true },
		"secret": answering(secret), "next_secret_commitment": answering(nextSecret), "evidence": answering(evidence),
		"value": answering(openedValue), "proof": fitProof, "disclosure": fitDisclosure,
		"sweep_root": answering(sweepRoot), "opening": fitOpening,

		"public_key": fitReadingKey,

		"candidate": fitID, "challenge": fitChallenge, "stripe": absent, "share": absent, "max_bond": fitMaxBond,

		"denom": constant(app.Denom), "msg": fitURL, "msg_type_url": fitURL, "coins": fitCoins,

		"client_id": fitClient, "client_state": fitClientState, "consensus_state": fitConsensusState,
		"client_message": fitClientMessage, "misbehaviour": fitClientMessage,
	}
}

func absent(*draft, field) ([]value, bool) { return nil, true }

func fitReadingKey(d *draft, _ field) ([]value, bool) {
	return data(fmt.Sprintf("%032d", d.index)), true
}

func constant(text string) fit {
	return func(*draft, field) ([]value, bool) { return data(text), true }
}

func fitOwner(d *draft, _ field) ([]value, bool) {
	return data(cmp.Or(d.subject.owner, d.signer.name)), true
}

func fitSender(d *draft, _ field) ([]value, bool) {
	if d.subject.demand == nil {
		return nil, false
	}
	return data(d.subject.demand.Sender), true
}

func fitValidator(d *draft, f field) ([]value, bool) {
	validators := d.now.validators()
	if len(validators) == 0 {
		return nil, false
	}
	return data(validators[(f.IntN(len(validators))+d.index*f.IntN(2))%len(validators)]), true
}

func fitAvoid(d *draft, f field) ([]value, bool) { return nil, d.strays(f, 20) }

// fitProviders lists the providers of one side, or as many of the others as leaves enough for a deal.
func fitProviders(d *draft, f field) (values []value, _ bool) {
	own, others := d.now.providersOf(true), d.now.providersOf(false)
	listed, way := others, "of others"
	switch {
	case d.strays(f, 15):
		listed, way = own, "of its own"
	case d.strays(f, 15):
		listed, way = others[:min(len(others), 1+f.IntN(4))], "a few"
	default:
		lacking := int(min(max(d.slots, mdu.Slots), mdu.MaxSlots)) - len(own) + btoi(d.strays(f, 40))
		listed = others[min(max(lacking, 0), len(others)):]
	}
	d.extreme(f, way)
	for _, p := range listed[:min(len(listed), types.MaxAvoided)] {
		values = append(values, data(p.Address)...)
	}
	return values, true
}

// fitEndpoint gives a name that can never resolve, or the endpoint of another of the chain's providers.
func fitEndpoint(d *draft, f field) ([]value, bool) {
	if providers := d.now.providers(); len(providers) > 0 && f.chance(20) {
		d.extreme(f, "borrowed")
		return data(oneOf(f.dice, providers...).Endpoint), true
	}
	return data(fmt.Sprintf("http://host-%d.invalid", d.index)), true
}

func fitDomain(d *draft, f field) ([]value, bool) {
	if providers := d.now.providers(); len(providers) > 0 && d.strays(f, 20) {
		return data(oneOf(f.dice, providers...).Domain), true
	}
	return nil, !d.strays(f, 30)
}

// fitCapacity mostly offers all that the least bond allows.
func fitCapacity(d *draft, f field) ([]value, bool) {
	if d.strays(f, 30) {
		return number(f.magnitude(64) * mdu.ShardSize), true
	}
	params := d.now.params()
	return number(params.MinBond.MulRaw(types.MaxCapacity).Quo(params.RequiredBond(types.MaxCapacity)).Uint64()), true
}

// fitBond gives the least bond, or else a share of all that the opponent may still bond.
func fitBond(d *draft, f field) ([]value, bool) {
	bond := d.now.params().RequiredBond(d.capacity)
	if !d.stingy && d.strays(f, 50) {
		free, held := d.bonds.room(d.now, d.signer)
		share := math.MinInt(free, d.coins.QuoRaw(2)).QuoRaw(int64(max(max(d.copies, len(d.peers))-d.index, 1)))
		bond = math.MaxInt(bond, held.Add(share))
		d.extreme(f, "large")
	}
	return d.coin(f, bond), true
}

func fitMaxPrice(d *draft, f field) ([]value, bool) { return d.coin(f, math.NewInt(1<<62)), true }

func fitMaxBond(*draft, field) ([]value, bool) { return number(int64(1 << 62)), true }

func fitSlots(d *draft, f field) ([]value, bool) {
	switch {
	case f.IsList():
		return number(d.subject.slot), true
	case d.subject.deal != nil:
		return number(min(len(d.subject.deal.Slots)+int(f.magnitude(mdu.MaxSlots)), mdu.MaxSlots)), true
	case !d.strays(f, 40):
		return nil, true
	default:
		return number(max(mdu.Slots, min(oneOf(f.dice, 16, mdu.MaxSlots), len(d.now.providers())))), true
	}
}

func fitDeal(d *draft, _ field) ([]value, bool) {
	if d.subject.deal == nil {
		return nil, false
	}
	return number(d.subject.deal.Id), true
}

// fitDeals lists some of the signer's deals other than the subject, in ascending order.
func fitDeals(d *draft, f field) (values []value, _ bool) {
	most := int(f.magnitude(types.MaxDealsPerPinMessage))
	for _, deal := range d.now.ownDeals() {
		if deal.Owner == d.signer.name && deal != d.subject.deal && len(values) < most {
			values = append(values, number(deal.Id)...)
		}
	}
	slices.Reverse(values)
	return values, true
}

func fitSlot(d *draft, _ field) ([]value, bool) { return number(d.subject.slot), true }

func fitRow(_ *draft, f field) ([]value, bool) { return number(f.IntN(mdu.Rows)), true }

func fitMDU(d *draft, f field) ([]value, bool) {
	if d.subject.deal == nil || f.chance(50) {
		return nil, true
	}
	return number(max(d.subject.deal.Mdus, 1) - 1), true
}

// fitPin names the subject if that is a pin. Otherwise it mostly leaves the field out.
func fitPin(d *draft, f field) ([]value, bool) {
	if !d.subject.pinned || f.Message() == nil || f.Message().Fields().ByName("cid") == nil {
		return nil, !d.strays(f, 30)
	}
	return encoded(&types.PinRef{Label: d.subject.label, Cid: d.subject.cid}), true
}

func fitLabel(d *draft, _ field) ([]value, bool) { return data(d.subject.label), d.subject.label != "" }

func fitPreviousCID(d *draft, _ field) ([]value, bool) {
	return data(when(d.subject.sequence > 0, d.subject.cid)), true
}

func fitID(d *draft, _ field) ([]value, bool) { return number(d.subject.id), d.subject.id != 0 }

func fitChallenge(d *draft, _ field) ([]value, bool) { return number(d.subject.id), true }

// fitURL mostly names one type of message, so that what is granted can be revoked.
func fitURL(_ *draft, f field) ([]value, bool) {
	url := sdk.MsgTypeURL(&types.MsgSubmitProof{})
	if f.chance(30) {
		url = drawKind(f.dice).url
	}
	return data(url), f.Kind() == protoreflect.StringKind
}

// fitCoins gives all such fields of a message one amount, so that its inputs and outputs balance.
func fitCoins(d *draft, f field) ([]value, bool) {
	return d.coin(f, math.NewIntFromUint64(newDice(d.seed, f.name).magnitude(1e6))), true
}
