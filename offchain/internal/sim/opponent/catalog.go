package opponent

import (
	"regexp"
	"slices"
	"strings"
	"sync"

	gogoproto "github.com/cosmos/gogoproto/proto"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	msgv1 "cosmossdk.io/api/cosmos/msg/v1"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
)

// kind is a type of message.
type kind struct {
	url        string
	descriptor protoreflect.MessageDescriptor
	// signer is the name of the field that says who signs.
	signer string
	// stems are the first letters of each word in its name. Messages that share one have to do with each other.
	stems []string
}

// barred are the messages that would give the opponent a say in consensus or in governance.
var barred = []protoreflect.Name{"MsgCreateValidator", "MsgVote", "MsgVoteWeighted"}

// catalog lists the messages that the app registers and the opponent may send, in order of their URLs.
var catalog = sync.OnceValue(func() (kinds []*kind) {
	for _, url := range implementations(sdk.MsgInterfaceProtoName) {
		descriptor := describe(url)
		if descriptor == nil || slices.Contains(barred, descriptor.Name()) {
			continue
		}
		signers, _ := proto.GetExtension(descriptor.Options(), msgv1.E_Signer).([]string)
		if len(signers) == 0 {
			continue
		}
		name := string(descriptor.Name())
		if len(stemsOf(name)) == 1 {
			// A bare verb is about its signer.
			name += strings.ToUpper(signers[0][:1]) + signers[0][1:]
		}
		kinds = append(kinds, &kind{url, descriptor, signers[0], stemsOf(name)})
	}
	return kinds
})

func implementations(iface string) []string {
	return slices.Sorted(slices.Values(app.NewEncoding().InterfaceRegistry.ListImplementations(iface)))
}

// describe returns the message with a full name or a type URL, or nil.
func describe(name string) protoreflect.MessageDescriptor {
	found, _ := gogoproto.HybridResolver.FindDescriptorByName(protoreflect.FullName(strings.TrimPrefix(name, "/")))
	descriptor, _ := found.(protoreflect.MessageDescriptor)
	return descriptor
}

var capitalised = regexp.MustCompile(`[A-Z]+[a-z]*`)

func stemsOf(name string) (stems []string) {
	const stemLength = 5
	for _, word := range capitalised.FindAllString(strings.TrimPrefix(name, "Msg"), -1) {
		word = strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(word), "un"), "s")
		stems = append(stems, word[:min(len(word), stemLength)])
	}
	return stems
}

func kindOf(msg sdk.Msg) *kind {
	url := sdk.MsgTypeURL(msg)
	return catalog()[slices.IndexFunc(catalog(), func(k *kind) bool { return k.url == url })]
}

func kindsThat(wanted func(*kind) bool) []*kind {
	return slices.DeleteFunc(slices.Clone(catalog()), func(k *kind) bool { return !wanted(k) })
}

// areas are the beginnings of URLs, each as often as it is to be drawn. A slash stands for every message.
var areas = slices.Concat(
	slices.Repeat([]string{"/nilchain.nilstore."}, 14),
	// These are the duties that anyone can come to have, and get block space of their own.
	[]string{"/nilchain.nilstore.v1.MsgAttestSlot", "/nilchain.nilstore.v1.MsgSubmitProof"},
	[]string{"/nilchain.availability.", "/nilchain.", "/cosmos.bank.", "/cosmos.authz.", "/", "/"},
	slices.Repeat([]string{"/ibc.core.client."}, 2),
)

// drawKind seldom returns a message that only governance can send.
func drawKind(d dice) *kind {
	area := oneOf(d, areas...)
	kinds := kindsThat(func(k *kind) bool { return strings.HasPrefix(k.url, area) })
	k := oneOf(d, kinds...)
	if k.signer == "authority" {
		k = oneOf(d, kinds...)
	}
	return k
}

// relatives lists the messages of k's module that share a stem with it, k included.
func (k *kind) relatives(stem string) []*kind {
	return kindsThat(func(other *kind) bool {
		return other.module() == k.module() && slices.Contains(other.stems, stem)
	})
}

func (k *kind) module() protoreflect.FullName { return k.descriptor.FullName().Parent() }

func (k *kind) has(field string) bool {
	return k.descriptor.Fields().ByName(protoreflect.Name(field)) != nil
}

// String returns a name such as nilstore.CreateDeal.
func (k *kind) String() string {
	return string(k.module().Parent().Name()) + "." + strings.TrimPrefix(string(k.descriptor.Name()), "Msg")
}
