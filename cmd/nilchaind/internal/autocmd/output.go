package autocmd

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/cosmos/gogoproto/gogoproto"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// hexBytes rewrites the bytes in a message's JSON from base64 to hexadecimal,
// the form in which commands take them. The SDK's own messages stay as Cosmos
// tools expect them.
func hexBytes(message protoreflect.MessageDescriptor, encoded json.RawMessage) (json.RawMessage, error) {
	root, _, _ := strings.Cut(string(message.FullName()), ".")
	if root == "cosmos" || root == "tendermint" || root == "google" || string(encoded) == "null" {
		return encoded, nil
	}
	var values object
	if err := json.Unmarshal(encoded, &values); err != nil {
		return nil, fmt.Errorf("print %s: %w", message.Name(), err)
	}
	var members []string
	for i := range message.Fields().Len() {
		field := message.Fields().Get(i)
		if value, ok := values[field.Name()]; ok {
			value, err := hexField(field, value)
			if err != nil {
				return nil, err
			}
			members = append(members, fmt.Sprintf("%q:%s", field.Name(), value))
		}
	}
	return json.RawMessage("{" + strings.Join(members, ",") + "}"), nil
}

func hexField(field protoreflect.FieldDescriptor, encoded json.RawMessage) (json.RawMessage, error) {
	if field.IsMap() || hasCustomType(field) {
		return encoded, nil
	}
	if !field.IsList() {
		return hexValue(field, encoded)
	}
	var items []json.RawMessage
	err := json.Unmarshal(encoded, &items)
	for i := 0; i < len(items) && err == nil; i++ {
		items[i], err = hexValue(field, items[i])
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(items)
}

func hexValue(field protoreflect.FieldDescriptor, encoded json.RawMessage) (json.RawMessage, error) {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return hexBytes(field.Message(), encoded)
	case protoreflect.BytesKind:
		var value []byte
		if err := json.Unmarshal(encoded, &value); err != nil {
			return nil, fmt.Errorf("print %s: %w", field.Name(), err)
		}
		return json.Marshal(hex.EncodeToString(value))
	default:
		return encoded, nil
	}
}

// hasCustomType reports whether a field has a Go type, and so a JSON form, of
// its own. The gogoproto options are not in the standard registry, so this
// looks for their numbers in the encoded options.
func hasCustomType(field protoreflect.FieldDescriptor) bool {
	options, _ := proto.Marshal(field.Options())
	for len(options) > 0 {
		number, _, size := protowire.ConsumeField(options)
		if size < 0 {
			break
		}
		if int32(number) == gogoproto.E_Customtype.Field || int32(number) == gogoproto.E_Casttype.Field {
			return true
		}
		options = options[size:]
	}
	return false
}
