package opponent

import (
	"slices"

	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"

	availability "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// subject is what one message is about. Only the fields that its resource has are set.
type subject struct {
	deal     *types.Deal
	slot     uint32
	provider string
	demand   *types.Demand
	// owner, label and cid are those of a deal, a name or a pin.
	owner, label, cid string
	sequence          uint64
	pinned            bool
	// id is that of a candidate or a challenge.
	id     uint64
	client string
}

// source lists subjects of one sort.
type source struct {
	name string
	list func(*view) []subject
}

// makerCount says how many messages a maker sends.
type makerCount int

const (
	perCopy makerCount = iota
	perAddress
	perSubject
)

// maker is a step in making a resource, or in keeping it.
type maker struct {
	msg    sdk.Msg
	count  makerCount
	rhythm rhythm
}

// resource is a kind of record that messages refer to.
type resource struct {
	// sources has the likeliest first.
	sources []source
	// makers make such records for the opponent, once it has what they need.
	needs  []*resource
	makers []maker
}

var (
	ownDeals   = source{"own deals", func(v *view) []subject { return dealSubjects(v.ownDeals()) }}
	otherDeals = source{"others' deals", func(v *view) []subject { return dealSubjects(v.otherDeals()) }}
	ownSlots   = source{"slots of own deals", func(v *view) []subject { return slotSubjects(v.ownDeals()) }}
	otherSlots = source{"slots of others' deals", func(v *view) []subject { return slotSubjects(v.otherDeals()) }}
	filling    = source{"slots to fill", func(v *view) []subject { return holdingSubjects(v, true) }}
	held       = source{"slots of own providers", func(v *view) []subject { return holdingSubjects(v, false) }}
	// anew is for a message that can make its own subject.
	anew = source{name: "nothing"}

	providerResource = &resource{
		sources: []source{{"own providers", providerSubjects}},
		makers: []maker{
			{&types.MsgRegisterProvider{}, perAddress, once}, {&types.MsgSubmitProof{}, perSubject, everyEpoch},
		},
	}
	ownDealResource = &resource{
		sources: []source{ownDeals}, needs: []*resource{providerResource},
		makers: []maker{
			{&types.MsgCreateDeal{}, perCopy, once}, {&types.MsgCommitMDU{}, perSubject, once},
			{&types.MsgAttestSlot{}, perSubject, once},
		},
	}
	afterDeals = []*resource{ownDealResource}

	dealResource    = &resource{sources: []source{ownDeals, otherDeals}, needs: afterDeals}
	accountResource = &resource{sources: []source{{"own owners", ownerSubjects}, anew, otherDeals}, needs: afterDeals}
	slotResource    = &resource{sources: []source{held, otherSlots, ownSlots}, needs: afterDeals}
	ownSlotResource = &resource{sources: []source{ownSlots}, needs: afterDeals}
	pinResource     = &resource{sources: []source{{"own pins", pinSubjects}}, needs: afterDeals}
	fillingResource = &resource{
		sources: []source{filling, filling, filling, held}, needs: []*resource{providerResource},
		makers: ownDealResource.makers[:2],
	}
	demandResource = &resource{
		sources: []source{{"demands on own providers", demandSubjects}}, needs: afterDeals,
		makers: []maker{{&types.MsgDemandBlob{}, perCopy, once}},
	}
	nameResource = &resource{
		sources: []source{{"own names", nameSubjects}, ownDeals, anew},
		makers:  []maker{{&types.MsgSetName{}, perCopy, once}},
	}
	candidateResource = &resource{sources: []source{{"candidates", candidateSubjects}}}
	challengeResource = &resource{sources: []source{{"challenges", challengeSubjects}, anew}}
	grantResource     = &resource{sources: []source{anew}, makers: []maker{{&authz.MsgGrant{}, perCopy, once}}}
	clientResource    = &resource{
		sources: []source{{"light clients", clientSubjects}},
		makers:  []maker{{&clienttypes.MsgCreateClient{}, perAddress, once}},
	}
)

// references say what a message refers to: the first entry of which it has the signer, if any, and all the fields.
var references = []struct {
	signer   string
	fields   []string
	resource *resource
}{
	{"provider", []string{"deal_id", "sender"}, demandResource},
	{"provider", []string{"deal_id"}, fillingResource},
	{"provider", nil, providerResource},
	{"", []string{"deal_id", "slot"}, slotResource},
	{"owner", []string{"deal_id", "slots"}, ownSlotResource},
	{"owner", []string{"deal_id"}, ownDealResource},
	{"", []string{"deal_id"}, dealResource},
	{"", []string{"label"}, nameResource},
	{"", []string{"pin"}, pinResource},
	{"", []string{"owner"}, accountResource},
	{"", []string{"candidate"}, candidateResource},
	{"", []string{"challenge"}, challengeResource},
	{"", []string{"client_id"}, clientResource},
	{"granter", []string{"msg_type_url"}, grantResource},
}

// resourceOf returns what a message refers to, or nil. One that makes providers or deals refers to nothing.
func resourceOf(k *kind) *resource {
	for _, r := range []*resource{providerResource, ownDealResource} {
		if k.url == sdk.MsgTypeURL(r.makers[0].msg) {
			return nil
		}
	}
	for _, r := range references {
		if (r.signer == "" || r.signer == k.signer) && !slices.ContainsFunc(r.fields, k.lacks) {
			return r.resource
		}
	}
	return nil
}

func (k *kind) lacks(field string) bool { return !k.has(field) }

func aboutDeal(d *types.Deal) subject { return subject{deal: d, owner: d.Owner, cid: d.Cid} }

func aboutSlot(d *types.Deal, slot uint32, provider string) subject {
	s := aboutDeal(d)
	s.slot, s.provider = slot, provider
	return s
}

func dealSubjects(deals []*types.Deal) (subjects []subject) {
	for _, d := range deals {
		subjects = append(subjects, aboutDeal(d))
	}
	return subjects
}

// slotSubjects goes across the deals first, so that a few copies reach many.
func slotSubjects(deals []*types.Deal) (subjects []subject) {
	for slot, more := 0, true; more && len(subjects) < maxRecords; slot++ {
		more = false
		for _, d := range deals {
			if slot < len(d.Slots) {
				subjects, more = append(subjects, aboutSlot(d, uint32(slot), d.Slots[slot].Provider)), true
			}
		}
	}
	return subjects
}

// holdingSubjects keeps each deal's slots together, so that a limit on copies leaves whole deals.
func holdingSubjects(v *view, filling bool) (subjects []subject) {
	for _, p := range v.providersOf(true) {
		request := &types.QueryHoldingsRequest{Address: p.Address, Filling: filling, Pagination: newest(maxRecords)}
		for _, h := range found(v.storage.Holdings(v.ctx, request)).Holdings {
			if d := v.deal(h.DealId); d.Status.Live() && (d.History || d.CommittedMdus == d.Mdus) {
				subjects = append(subjects, aboutSlot(d, h.Slot, p.Address))
			}
		}
	}
	slices.SortStableFunc(subjects, func(a, b subject) int { return int(b.deal.Id - a.deal.Id) })
	return subjects
}

func providerSubjects(v *view) (subjects []subject) {
	for _, p := range v.providersOf(true) {
		subjects = append(subjects, subject{provider: p.Address})
	}
	return subjects
}

func demandSubjects(v *view) (subjects []subject) {
	for _, p := range v.providersOf(true) {
		for _, demand := range found(v.storage.Demands(v.ctx, &types.QueryDemandsRequest{Address: p.Address})).Demands {
			s := aboutSlot(v.deal(demand.DealId), demand.Slot, demand.Provider)
			s.demand = &demand
			subjects = append(subjects, s)
		}
	}
	return subjects
}

// ownerSubjects has the newest deal of each of the opponent's addresses that has any.
func ownerSubjects(v *view) (subjects []subject) {
	for _, d := range v.ownDeals() {
		if !slices.ContainsFunc(subjects, func(s subject) bool { return s.owner == d.Owner }) {
			subjects = append(subjects, aboutDeal(d))
		}
	}
	return subjects
}

func nameSubjects(v *view) (subjects []subject) {
	for _, a := range v.wallet.accounts {
		for _, n := range found(v.storage.Names(v.ctx, &types.QueryNamesRequest{Owner: a.name})).Names {
			subjects = append(subjects, subject{owner: n.Owner, label: n.Label, cid: n.Cid, sequence: n.Sequence})
		}
	}
	return subjects
}

func pinSubjects(v *view) (subjects []subject) {
	for _, a := range v.wallet.accounts {
		for _, l := range found(v.storage.Pins(v.ctx, &types.QueryPinsRequest{Owner: a.name})).Pins {
			subjects = append(subjects, subject{owner: l.Pin.Owner, label: l.Pin.Label, cid: l.Pin.Cid, pinned: true})
		}
	}
	return subjects
}

func candidateSubjects(v *view) (subjects []subject) {
	request := &availability.QueryCandidatesRequest{Pagination: newest(32)}
	for _, c := range found(v.availability.Candidates(v.ctx, request)).Candidates {
		subjects = append(subjects, subject{id: c.Id})
	}
	return subjects
}

func challengeSubjects(v *view) (subjects []subject) {
	for _, c := range found(v.availability.Challenges(v.ctx, &availability.QueryChallengesRequest{})).Challenges {
		subjects = append(subjects, subject{id: c.Id})
	}
	return subjects
}

func clientSubjects(v *view) (subjects []subject) {
	next := v.app.IBCKeeper.ClientKeeper.GetNextClientSequence(v.ctx)
	for i := range min(next, maxAddresses) {
		id := clienttypes.FormatClientIdentifier(ibcexported.Tendermint, next-1-i)
		subjects = append(subjects, subject{client: id})
	}
	return subjects
}
