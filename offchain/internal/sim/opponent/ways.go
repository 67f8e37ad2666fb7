package opponent

import (
	"cmp"
	"fmt"
	gomath "math"
	"math/big"
	"slices"
	"strings"
	"time"

	cosmosproto "github.com/cosmos/cosmos-proto"
	gogotypes "github.com/cosmos/gogoproto/types"
	"google.golang.org/protobuf/reflect/protoreflect"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
)

// The ways to fill a field by its type and options.

const (
	coinType      = "cosmos.base.v1beta1.Coin"
	anyType       = "google.protobuf.Any"
	timestampType = "google.protobuf.Timestamp"

	accountScalar   = "cosmos.AddressString"
	validatorScalar = "cosmos.ValidatorAddressString"
	intScalar       = "cosmos.Int"
	decScalar       = "cosmos.Dec"

	// maxListBytes bounds a list of extreme length.
	maxListBytes = 128 << 10
)

func (d *draft) signerValue(f field) []value {
	switch {
	case f.Message() != nil:
		return data(d.message(describe(string(f.Message().FullName())), "address", f.path+".", f.depth+1))
	case f.scalar() == validatorScalar:
		return data(sdk.ValAddress(d.signer.address).String())
	default:
		return data(d.signer.name)
	}
}

// usual returns one value such as an honest sender might give.
func (d *draft) usual(f field) []value {
	switch f.Kind() {
	case protoreflect.MessageKind:
		return d.usualMessage(f)
	case protoreflect.StringKind:
		return data(d.usualText(f))
	case protoreflect.BytesKind:
		return data(make([]byte, 32))
	case protoreflect.BoolKind:
		return number(btoi(d.strays(f, 50)))
	case protoreflect.EnumKind:
		return number(int64(f.Enum().Values().Get(f.IntN(f.Enum().Values().Len())).Number()))
	default:
		if d.strays(f, 50) {
			return number(f.magnitude(16))
		}
		return number(16 + f.Uint64N(100))
	}
}

func (d *draft) usualText(f field) string {
	switch f.scalar() {
	case accountScalar:
		return d.now.wallet.derived((d.index + 1) % max(d.addresses, 2)).name
	case validatorScalar:
		address, _ := sdk.AccAddressFromBech32(oneOf(f.dice, d.now.validators()...)) // With none it stays empty.
		return sdk.ValAddress(address).String()
	case intScalar, decScalar:
		return fmt.Sprint(f.magnitude(1e6))
	default:
		return fmt.Sprintf("t%x-%d", uint16(d.seed), d.serial)
	}
}

func (d *draft) usualMessage(f field) []value {
	switch name := f.Message().FullName(); name {
	case coinType:
		most := uint64(10_000_000)
		if d.stingy {
			most = 4096
		}
		return d.coin(f, math.NewIntFromUint64(f.magnitude(most)))
	case timestampType:
		return encoded(must(gogotypes.TimestampProto(d.now.ctx.BlockTime().Add(time.Duration(f.magnitude(1e15))))))
	case anyType:
		return d.packed(f)
	default:
		descriptor := describe(string(name))
		if descriptor == nil {
			return nil
		}
		return data(d.message(descriptor, "", f.path+".", f.depth+1))
	}
}

// coin is the only writer of coins, so that no bond goes unnoticed.
func (d *draft) coin(f field, amount math.Int) []value {
	if f.name == "bond" {
		d.bond = math.MaxInt(d.bond, amount)
	}
	return encoded(&sdk.Coin{Denom: app.Denom, Amount: amount})
}

// packed fills an Any with something that implements its interface. If it names none, that is a message.
func (d *draft) packed(f field) []value {
	iface := cmp.Or(f.option(cosmosproto.E_AcceptsInterface), sdk.MsgInterfaceProtoName)
	k := drawKind(f.dice)
	if iface != sdk.MsgInterfaceProtoName {
		k = &kind{url: oneOf(f.dice, implementations(iface)...)}
		if k.descriptor = describe(k.url); k.descriptor == nil {
			return nil
		}
	}
	return encoded(&codectypes.Any{TypeUrl: k.url, Value: d.message(k.descriptor, k.signer, f.path+".", f.depth+1)})
}

// extremeValues returns what an honest sender would not give. A list gets an extreme length.
func (d *draft) extremeValues(f field) []value {
	if !f.IsList() {
		return d.extremeValue(f)
	}
	length := d.nearLimit(f, 0, 2, 17, 256, 257)
	d.extreme(f, fmt.Sprint("of length ", length))
	var items []value
	if fit := fitting[f.name]; fit != nil {
		items, _ = fit(d, f)
	}
	if len(items) == 0 {
		items = d.usual(f)
	}
	var values []value
	for size := 0; len(items) > 0 && uint64(len(values)) < length && size < maxListBytes; {
		item := items[len(values)%len(items)]
		values, size = append(values, item), size+len(item.data)+4
	}
	return values
}

// nearLimit returns a limit on the field or a number next to one, or else one of the others.
func (d *draft) nearLimit(f field, others ...uint64) uint64 {
	limits := d.now.limitsOn(f.name, "")
	if len(limits) == 0 || f.chance(35) {
		return oneOf(f.dice, others...)
	}
	return oneOf(f.dice, limits...) + oneOf[uint64](f.dice, 0, 0, 1, gomath.MaxUint64)
}

func (d *draft) extremeValue(f field) []value {
	switch {
	case f.Message() != nil && f.Message().FullName() == coinType:
		amount := d.extremeAmount(f)
		d.extreme(f, amount.String())
		return d.coin(f, amount)
	case f.Message() != nil && f.chance(30):
		d.extreme(f, "left out")
		return nil
	case f.Message() != nil:
		return d.usualMessage(f)
	case f.scalar() == intScalar || f.scalar() == decScalar:
		return data(d.extremeAmount(f).String())
	case f.scalar() == accountScalar:
		return data(d.extremeAddress(f))
	case f.Kind() == protoreflect.StringKind || f.Kind() == protoreflect.BytesKind:
		length := min(d.nearLimit(f, 0, 0, 1, 31, 33, 48, 255, 10_000), maxListBytes)
		d.extreme(f, fmt.Sprint("of length ", length))
		text := slices.Concat(fmt.Append(nil, d.serial), letters(int(length)))
		return data(text[:length])
	default:
		n := d.nearLimit(f, 0, 0, 1, 1, oneOf(f.dice, d.now.limits()...).value, f.magnitude(gomath.MaxUint64),
			gomath.MaxUint32, gomath.MaxInt64, gomath.MaxUint64)
		d.extreme(f, fmt.Sprint(n))
		return number(n)
	}
}

func (d *draft) extremeAmount(f field) math.Int {
	share := d.coins.QuoRaw(int64(2 * max(d.copies, len(d.peers))))
	belowPower := func(bits uint) math.Int {
		return math.NewIntFromBigInt(new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), bits), big.NewInt(1)))
	}
	return oneOf(f.dice, math.ZeroInt(), math.OneInt(), math.OneInt(), math.NewInt(-1), share, share,
		math.NewIntFromUint64(d.nearLimit(f, oneOf(f.dice, d.now.limits()...).value)),
		belowPower(oneOf[uint](f.dice, 63, 64, 128, 256)))
}

func (d *draft) extremeAddress(f field) string {
	strangers := d.now.strangers()
	ways := []struct{ name, address string }{
		{"the signer", d.signer.name},
		{"the signer in capitals", strings.ToUpper(d.signer.name)},
		{"a stranger", strangers[(f.IntN(maxRecords)+d.index)%len(strangers)]},
		{"one stranger", oneOf(f.dice, strangers...)},
		{"a new address", sdk.AccAddress(fmt.Appendf(nil, "%08x%012d", uint32(d.seed), d.serial)).String()},
		{"empty", ""},
	}
	way := oneOf(f.dice, ways...)
	d.extreme(f, way.name)
	return way.address
}
