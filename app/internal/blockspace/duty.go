package blockspace

import (
	"slices"

	"github.com/cosmos/gogoproto/proto"

	storetypes "cosmossdk.io/store/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
)

const (
	// trialGas bounds the unpaid work of trying out one lane's duties between two blocks.
	trialGas = 20_000_000
	// gasSlack is how many times the gas that it uses a duty may ask for. Clients ask for up to 2.5.
	gasSlack = 3
	// wrapping is the most bytes that a duty may have besides the messages that are owed: signatures, a
	// memo, and messages that have lapsed.
	wrapping = 4096
	// maxDutyMsgs is the most messages in a duty. Workers send one or two.
	maxDutyMsgs = 16
)

// lane is one party's duties of one type. Proofs thus never wait behind their own sender's attestations.
type lane struct {
	party   account
	message string
}

// claim names one thing that is owed.
type claim struct {
	lane
	name string
}

// duty is what makes a transaction one.
type duty struct {
	lane   lane
	claims []claim
}

// owed returns nil unless t holds only duties, of one party and sent with its consent, of which at
// least half are due and not in the pool already. The rest may have lapsed on the way.
func (s *Space) owed(ctx sdk.Context, t *tx) (d *duty, err error) {
	defer recoverTo(&err)
	ctx = quiet(ctx).WithGasMeter(storetypes.NewInfiniteGasMeter()).WithBlockHeight(ctx.BlockHeight() + 1)
	msgs, sender := t.GetMsgs(), t.signers[0]
	if exec, ok := msgs[0].(*authz.MsgExec); ok && len(msgs) == 1 {
		if msgs, err = exec.GetMessages(); err != nil {
			return nil, err
		}
	}
	if len(msgs) == 0 || len(msgs) > maxDutyMsgs {
		return nil, nil
	}
	parties := slices.Compact(s.signersOf(msgs))
	if len(parties) != 1 {
		return nil, nil
	}
	d = &duty{lane: lane{parties[0], sdk.MsgTypeURL(msgs[0])}}
	listed, padding := 0, len(t.raw)
	for _, msg := range msgs {
		l := lane{parties[0], sdk.MsgTypeURL(msg)}
		// This keeps a stranger from spending the party's trials.
		if l.party != sender && !s.granted(ctx, l, sender) {
			return nil, nil
		}
		due, count := s.dutiesIn(ctx, msg)
		if count == 0 {
			return nil, nil
		}
		claimed := len(d.claims)
		for _, name := range due {
			if c := (claim{l, name}); !s.pool.claimed[c] && !slices.Contains(d.claims, c) {
				d.claims = append(d.claims, c)
			}
		}
		listed += count
		if len(d.claims) > claimed {
			padding -= proto.Size(msg)
		}
	}
	if 2*len(d.claims) < listed || padding > wrapping {
		return nil, nil
	}
	return d, nil
}

func (s *Space) granted(ctx sdk.Context, l lane, sender account) bool {
	grant, _ := s.chain.Grants.GetAuthorization(ctx, sdk.AccAddress(sender), sdk.AccAddress(l.party), l.message)
	return grant != nil
}

func (s *Space) dutiesIn(ctx sdk.Context, msg sdk.Msg) (due []string, listed int) {
	for _, module := range s.chain.Duties {
		due, listed = module(ctx, msg)
		if listed > 0 {
			break
		}
	}
	return due, listed
}

// qualify returns t's duty if it is owed, and would succeed as the next block's first transaction. It
// takes the context that pay returned.
func (s *Space) qualify(paid sdk.Context, t *tx) *duty {
	if len(s.pool.ahead(t)) > 0 || !blockRoom(paid).reserve().holds(t.needs) {
		return nil
	}
	d, _ := s.owed(paid, t) // What cannot be read is no duty.
	if d == nil || s.pool.tried[d.lane] >= trialGas {
		return nil
	}
	meter := storetypes.NewGasMeter(t.needs.gas)
	meter.ConsumeGas(min(paid.GasMeter().GasConsumed(), t.needs.gas), "before the messages")
	trial, _ := paid.WithGasMeter(meter).WithBlockHeight(paid.BlockHeight() + 1).CacheContext()
	if err := s.run(trial, t); err != nil || t.needs.gas/gasSlack > meter.GasConsumed() {
		s.pool.tried[d.lane] = trialGas
		return nil
	}
	s.pool.tried[d.lane] += meter.GasConsumed()
	return d
}
