package opponent

import (
	"fmt"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
)

const (
	// maxTxBytes is the largest transaction that CometBFT relays by default.
	maxTxBytes = 1 << 20
	// frameBytes is more than a transaction has besides its messages.
	frameBytes = 512
	// anyFraming is more than the tag and the length before each message.
	anyFraming = 8
	// anteGas covers what comes before the messages, except gasPerByte.
	anteGas    = 90_000
	gasPerByte = 10
	// maxBatchGas keeps a batch small enough for a busy block.
	maxBatchGas = app.BlockGasLimit / 4
)

// gasLimit is a way to choose a transaction's gas.
type gasLimit string

const (
	enoughGas gasLimit = "enough gas"
	littleGas gasLimit = "too little gas"
	doubleGas gasLimit = "double gas"
	halfBlock gasLimit = "half a block's gas"
	fullBlock gasLimit = "a block's gas"
)

func (g gasLimit) given(needed uint64) uint64 {
	switch g {
	case littleGas:
		return needed / 2
	case doubleGas:
		return min(2*needed, app.BlockGasLimit)
	case halfBlock:
		return app.BlockGasLimit / 2
	case fullBlock:
		return app.BlockGasLimit
	default:
		return min(needed, app.BlockGasLimit)
	}
}

// feeLevel is a way to choose a transaction's fee.
type feeLevel string

const (
	noFee    feeLevel = "no fee"
	leastFee feeLevel = "least fee"
	highFee  feeLevel = "high fee"
)

func (f feeLevel) given(gas uint64, leastPrice math.LegacyDec) math.Int {
	price := leastPrice
	switch f {
	case noFee:
		price = math.LegacyZeroDec()
	case highFee:
		price = math.LegacyMaxDec(leastPrice, math.LegacyNewDecWithPrec(1, 3)).MulInt64(20)
	case leastFee:
	}
	return price.MulInt64(int64(gas)).Ceil().TruncateInt()
}

// envelope is how a move's messages become transactions.
type envelope struct {
	// batch is the most messages in a transaction, and wraps the number of MsgExec around them.
	batch, wraps int
	// size is what each transaction is padded to: in a field of its messages if inField is set and one can take
	// it, and otherwise in a field that the chain does not know.
	size    int
	inField bool
	// rider adds a message of another type to each transaction.
	rider   bool
	gas     gasLimit
	fee     feeLevel
	ordered bool
	// brief transactions expire after two blocks.
	brief bool
	// behind, if set, is the gas of an idle transaction that each signer sends first. It needs ordered.
	behind gasLimit
}

// plainEnvelope is what an honest sender might use.
var plainEnvelope = envelope{batch: 16, gas: enoughGas, fee: leastFee}

func drawEnvelope(d dice) envelope {
	e := plainEnvelope
	if d.chance(40) {
		return e
	}
	e.batch, e.wraps = oneOf(d, 1, 1, 1, 2, 16, 17, 200), oneOf(d, 0, 0, 0, 0, 1, 1, 2, 5)
	e.size = oneOf(d, 0, 0, 0, 0, 4<<10, 64<<10, maxTxBytes/4, maxTxBytes, maxTxBytes, maxTxBytes)
	e.inField, e.rider = e.size > 0 && d.chance(50), d.chance(30)
	e.gas = oneOf(d, enoughGas, enoughGas, enoughGas, enoughGas, enoughGas, littleGas, doubleGas, halfBlock, fullBlock)
	e.fee = oneOf(d, noFee, leastFee, leastFee, leastFee, leastFee, highFee, highFee)
	e.ordered, e.brief = d.chance(60), d.chance(8)
	if e.ordered {
		e.behind = oneOf(d, "", "", halfBlock, fullBlock, fullBlock)
	}
	return e
}

// drawHeaviestEnvelope returns one of the largest size, which waits behind a transaction that needs a whole block.
func drawHeaviestEnvelope(d dice) envelope {
	return envelope{
		batch: oneOf(d, 1, 1, 2, 8), wraps: oneOf(d, 0, 0, 0, 1), size: maxTxBytes, inField: d.chance(80),
		rider: d.chance(75), gas: enoughGas, fee: leastFee, ordered: true, behind: fullBlock,
	}
}

// payingItsWay returns the envelope with no less gas and fee than a mempool asks for.
func (e envelope) payingItsWay() envelope {
	if e.gas == littleGas {
		e.gas = enoughGas
	}
	if e.fee == noFee {
		e.fee = leastFee
	}
	return e
}

// String lists what is not plain.
func (e envelope) String() string {
	return words(
		when(e.batch != plainEnvelope.batch, fmt.Sprintf("%d a tx", e.batch)),
		when(e.wraps > 0, fmt.Sprintf("in %d MsgExec", e.wraps)),
		when(e.size > 0, fmt.Sprintf("padded to %d KiB%s", e.size>>10, when(e.inField, " in a field"))),
		when(e.rider, "with a rider"), when(e.gas != enoughGas, string(e.gas)), when(e.fee != leastFee, string(e.fee)),
		when(e.ordered, "ordered"), when(e.brief, "brief"), when(e.behind != "", "behind a tx with "+string(e.behind)),
	)
}

// parcel is a transaction that has not been signed.
type parcel struct {
	signer *account
	msgs   []*codectypes.Any
	// url and count say what it carries, wrapped or not.
	url   string
	count int
	// size is the least length of the transaction.
	size int
	gas  uint64
	// fee is paid for it, and cost is what its messages took from the signer in their rehearsal.
	fee, cost math.Int
	ordered   bool
	// lastHeight is the last at which it can run.
	lastHeight int64
}

// pack puts messages into parcels. Each signer's stay in order.
func (e envelope) pack(messages []message, leastPrice math.LegacyDec) (parcels []*parcel) {
	open := map[*account]*parcel{}
	for _, m := range messages {
		p, size := open[m.signer], m.packed.Size()+anyFraming
		if p == nil && e.behind != "" {
			parcels = append(parcels, e.idle(m.signer, leastPrice))
		}
		if p == nil || p.size+size > maxTxBytes || !m.rider && (p.count == e.batch || p.gas+m.gas > maxBatchGas) {
			p = &parcel{signer: m.signer, url: m.packed.TypeUrl, size: frameBytes, cost: math.ZeroInt()}
			open[m.signer], parcels = p, append(parcels, p)
		}
		p.msgs, p.count, p.size = append(p.msgs, m.packed), p.count+btoi(!m.rider), p.size+size
		p.gas, p.cost = p.gas+m.gas, p.cost.Add(m.cost)
	}
	for _, p := range parcels {
		if p.url != "" {
			e.seal(p, leastPrice)
		}
	}
	return parcels
}

func (e envelope) seal(p *parcel, leastPrice math.LegacyDec) {
	for range e.wraps {
		p.msgs = []*codectypes.Any{mustPack(&authz.MsgExec{Grantee: p.signer.name, Msgs: p.msgs})}
	}
	bytes := max(p.size+100*e.wraps, e.size)
	p.gas = e.gas.given(anteGas + p.gas*3/2 + gasPerByte*uint64(bytes))
	p.size, p.fee, p.ordered = e.size, e.fee.given(p.gas, leastPrice), e.ordered
}

// idle returns a transaction in which the signer pays itself.
func (e envelope) idle(signer *account, leastPrice math.LegacyDec) *parcel {
	send := banktypes.NewMsgSend(signer.address, signer.address, coins(math.OneInt()))
	gas := e.behind.given(0)
	return &parcel{
		signer: signer, msgs: []*codectypes.Any{mustPack(send)}, gas: gas, fee: e.fee.given(gas, leastPrice),
		cost: math.ZeroInt(), ordered: true,
	}
}

// bytes is about the length of the transaction.
func (p *parcel) bytes() int {
	total := frameBytes
	for _, msg := range p.msgs {
		total += msg.Size()
	}
	return max(total, p.size)
}

func coins(amount math.Int) sdk.Coins { return sdk.NewCoins(sdk.NewCoin(app.Denom, amount)) }

func mustPack(msg sdk.Msg) *codectypes.Any { return must(codectypes.NewAnyWithValue(msg)) }

// must is for what can fail only by a mistake in this package, such as encoding its own values.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
