package opponent

import (
	"fmt"
	"slices"

	cosmosproto "github.com/cosmos/cosmos-proto"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
)

// maxDepth bounds how deep messages nest.
const maxDepth = 4

// value is one value of a field: a number, or else a string, bytes or an encoded message.
type value struct {
	number uint64
	data   []byte
}

func number[N ~uint64 | ~uint32 | ~int64 | ~int](n N) []value { return []value{{number: uint64(n)}} }

func data[D ~string | ~[]byte](d D) []value { return []value{{data: []byte(d)}} }

func encoded(msg interface{ Marshal() ([]byte, error) }) []value { return data(must(msg.Marshal())) }

// draft writes one message in the wire format, from its descriptor.
type draft struct {
	*move
	now   *view
	bonds *bonds
	// coins is the most that it may spend.
	coins math.Int
	// index is its place in the round, and serial among all the move's drafts.
	variant, index, serial int
	// subject is one of peers.
	subject subject
	peers   []subject
	signer  *account

	// capacity and slots are the values given to fields of those names, on which later fields depend.
	capacity, slots uint64
	// bond is the largest that it sets, and extremes describes the fields that were given extreme values.
	bond     math.Int
	extremes []string
}

// field is a place in a message. Its dice give the same choices in every copy of a variant.
type field struct {
	protoreflect.FieldDescriptor
	dice
	name, path string
	depth      int
	// signs says that it names the signer.
	signs bool
}

func (f field) option(extension protoreflect.ExtensionType) string {
	text, _ := proto.GetExtension(f.Options(), extension).(string)
	return text
}

func (f field) scalar() string { return f.option(cosmosproto.E_Scalar) }

// chooseSigner returns the party that the subject has in the signer's role, if that is the opponent.
func (d *draft) chooseSigner() *account {
	party := map[string]string{"owner": d.subject.owner, "provider": d.subject.provider}[d.kind.signer]
	if a := d.now.wallet.byName[party]; a != nil {
		return a
	}
	// Each pass over the subjects pairs them with other addresses.
	turn := d.index%len(d.peers) + d.index/len(d.peers)
	// The last come first, as earlier tactics are least likely to have used them.
	return d.now.wallet.derived(d.firstAddress + d.addresses - 1 - turn%d.addresses)
}

func (d *draft) write() *codectypes.Any {
	return &codectypes.Any{TypeUrl: d.kind.url, Value: d.message(d.kind.descriptor, d.kind.signer, "", 0)}
}

// message writes every field, or one of each oneof.
func (d *draft) message(descriptor protoreflect.MessageDescriptor, signer, path string, depth int) (wire []byte) {
	padded := d.paddedField(descriptor, signer, depth)
	for i := range descriptor.Fields().Len() {
		fd := descriptor.Fields().Get(i)
		name := string(fd.Name())
		f := field{
			FieldDescriptor: fd, dice: newDice(d.seed+uint64(d.variant), path+name),
			name: name, path: path + name, depth: depth, signs: name == signer,
		}
		if choice := fd.ContainingOneof(); choice != nil && choice.Fields().Get(d.variant%choice.Fields().Len()) != fd {
			continue
		}
		if fd == padded {
			d.extreme(f, "padded")
			wire = appendValues(wire, fd, data(letters((d.envelope.size-2*frameBytes)/d.envelope.batch-frameBytes)))
			continue
		}
		wire = appendValues(wire, fd, d.fill(f))
	}
	return wire
}

// paddedField returns the field that takes the envelope's padding, or nil. The last variants have none.
func (d *draft) paddedField(descriptor protoreflect.MessageDescriptor, signer string, depth int,
) protoreflect.FieldDescriptor {
	if !d.envelope.inField || d.envelope.rider || depth > 0 || d.variant >= variants/2 {
		return nil
	}
	var fields []protoreflect.FieldDescriptor
	for i := range descriptor.Fields().Len() {
		fd := descriptor.Fields().Get(i)
		takesText := fd.Kind() == protoreflect.BytesKind || fd.Kind() == protoreflect.StringKind
		if takesText && string(fd.Name()) != signer && (field{FieldDescriptor: fd}).scalar() == "" {
			fields = append(fields, fd)
		}
	}
	return oneOf(newDice(d.seed+uint64(d.variant), "padding"), fields...)
}

// fill gives a field extreme values, or else those that fit its name, or else those that are usual for its type.
func (d *draft) fill(f field) (values []value) {
	daring := d.daring * (variants - 1 - d.variant) / (variants - 1)
	switch fit := fitting[f.name]; {
	case f.IsMap() || f.depth > maxDepth:
		return nil
	case f.signs:
		return d.signerValue(f)
	case fit == nil && d.atLimits && d.variant < variants/2 && len(d.most(f)) > 0 && f.chance(90):
		d.extreme(f, "at its limit")
		values = number(oneOf(f.dice, d.most(f)...))
	case f.chance(daring):
		values = d.extremeValues(f)
	case fit != nil:
		var fits bool
		if values, fits = fit(d, f); fits {
			break
		}
		fallthrough
	default:
		values = d.usual(f)
	}
	d.remember(f, values)
	return values
}

// most lists the upper limits on a field that is a number.
func (d *draft) most(f field) []uint64 {
	if f.Kind() != protoreflect.Uint64Kind && f.Kind() != protoreflect.Uint32Kind {
		return nil
	}
	return d.now.limitsOn(f.name, "max_")
}

// strays reports, that often, that a field is to get a value that fits but is unusual.
func (d *draft) strays(f field, percent int) bool { return !d.sober && f.chance(percent) }

func (d *draft) remember(f field, values []value) {
	if len(values) == 1 && f.name == "capacity" {
		d.capacity = values[0].number
	}
	if len(values) == 1 && f.name == "slots" {
		d.slots = values[0].number
	}
}

func (d *draft) extreme(f field, way string) {
	const most = 6
	if text := fmt.Sprintf(", %s %s", f.path, way); len(d.extremes) < most && !slices.Contains(d.extremes, text) {
		d.extremes = append(d.extremes, text)
	}
}

func appendValues(wire []byte, fd protoreflect.FieldDescriptor, values []value) []byte {
	for _, v := range values {
		switch fd.Kind() {
		case protoreflect.StringKind, protoreflect.BytesKind, protoreflect.MessageKind:
			wire = protowire.AppendBytes(protowire.AppendTag(wire, fd.Number(), protowire.BytesType), v.data)
		case protoreflect.Fixed64Kind, protoreflect.Sfixed64Kind, protoreflect.DoubleKind:
			wire = protowire.AppendFixed64(protowire.AppendTag(wire, fd.Number(), protowire.Fixed64Type), v.number)
		case protoreflect.Fixed32Kind, protoreflect.Sfixed32Kind, protoreflect.FloatKind:
			wire = protowire.AppendTag(wire, fd.Number(), protowire.Fixed32Type)
			wire = protowire.AppendFixed32(wire, uint32(v.number))
		default:
			wire = protowire.AppendVarint(protowire.AppendTag(wire, fd.Number(), protowire.VarintType), v.number)
		}
	}
	return wire
}

func letters(count int) []byte { return slices.Repeat([]byte{'a'}, max(count, 0)) }
