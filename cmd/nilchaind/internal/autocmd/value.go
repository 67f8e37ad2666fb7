package autocmd

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	cosmosproto "github.com/cosmos/cosmos-proto"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/textfile"
)

const coinType = "cosmos.base.v1beta1.Coin"

// syntax is how users type one kind of value.
type syntax struct {
	name, hint string
	// parse returns the value as JSON. The text has no space around it.
	parse parser
}

type parser func(ctx client.Context, text string) (json.RawMessage, error)

// quoted adapts a parser whose result is a JSON string.
func quoted(parse func(text string) (string, error)) parser {
	return func(_ client.Context, text string) (json.RawMessage, error) {
		value, err := parse(text)
		if err != nil {
			return nil, err
		}
		return json.Marshal(value)
	}
}

func syntaxOf(field protoreflect.FieldDescriptor) syntax {
	switch field.Kind() {
	case protoreflect.BoolKind:
		return syntax{"bool", "true or false", parseBool}
	case protoreflect.StringKind:
		if kind, ok := addressKinds[scalarOf(field)]; ok {
			return syntax{"address", "an address, or the name of a key", kind.parse}
		}
		return syntax{"string", "text", quoted(func(text string) (string, error) { return text, nil })}
	case protoreflect.BytesKind:
		return syntax{"hex", "bytes in hexadecimal", quoted(parseHex)}
	case protoreflect.EnumKind:
		return enumSyntax(field.Enum())
	case protoreflect.MessageKind:
		return messageSyntax(field)
	case protoreflect.Uint64Kind, protoreflect.Fixed64Kind:
		if field.Name() == "size" || field.Name() == "capacity" {
			return syntax{"size", "bytes, such as 4096 or 8MiB", quoted(parseSize)}
		}
		return integerSyntax(strconv.ParseUint, 64, "from 0 to 2^64-1")
	case protoreflect.Uint32Kind, protoreflect.Fixed32Kind:
		return integerSyntax(strconv.ParseUint, 32, "from 0 to 2^32-1")
	case protoreflect.Int64Kind, protoreflect.Sint64Kind, protoreflect.Sfixed64Kind:
		return integerSyntax(strconv.ParseInt, 64, "of 64 bits")
	case protoreflect.Int32Kind, protoreflect.Sint32Kind, protoreflect.Sfixed32Kind:
		return integerSyntax(strconv.ParseInt, 32, "of 32 bits")
	default:
		return syntax{"json", "a JSON value", jsonParser(field)}
	}
}

func messageSyntax(field protoreflect.FieldDescriptor) syntax {
	switch field.Message().FullName() {
	case coinType:
		return syntax{"coin", "an amount, such as 100" + sdk.DefaultBondDenom, parseCoin}
	case "google.protobuf.Duration":
		return syntax{"duration", "a span, such as 90m or 30d", quoted(parseDuration)}
	case "google.protobuf.Timestamp":
		return syntax{"time", "a time, such as 2030-01-31T12:00:00Z", quoted(parseTime)}
	default:
		return syntax{"json", "JSON, or the path of a JSON file", jsonParser(field)}
	}
}

// scalarOf returns the meaning that a field declares for its text, such as
// "cosmos.AddressString".
func scalarOf(field protoreflect.FieldDescriptor) string {
	scalar, _ := proto.GetExtension(field.Options(), cosmosproto.E_Scalar).(string)
	return scalar
}

// parseField returns a field's value as JSON. A list may be given as several
// texts or, unless its items can hold commas, as one with commas.
func parseField(ctx client.Context, field protoreflect.FieldDescriptor, texts []string) (json.RawMessage, error) {
	syntax := syntaxOf(field)
	if !field.IsList() {
		return syntax.parse(ctx, strings.TrimSpace(texts[len(texts)-1]))
	}
	if syntax.name != "json" && syntax.name != "string" {
		texts = strings.Split(strings.Join(texts, ","), ",")
	}
	if syntax.name == "coin" {
		return parseCoins(texts)
	}
	items := make([]json.RawMessage, len(texts))
	for i, text := range texts {
		var err error
		if items[i], err = syntax.parse(ctx, strings.TrimSpace(text)); err != nil {
			return nil, err
		}
	}
	return json.Marshal(items)
}

func parseBool(_ client.Context, text string) (json.RawMessage, error) {
	value, err := strconv.ParseBool(text)
	if err != nil {
		return nil, fmt.Errorf("%q is neither true nor false", text)
	}
	return json.Marshal(value)
}

func integerSyntax[N int64 | uint64](parse func(string, int, int) (N, error), bits int, limits string) syntax {
	return syntax{"number", "a whole number", func(_ client.Context, text string) (json.RawMessage, error) {
		value, err := parse(text, 10, bits)
		if err != nil {
			return nil, fmt.Errorf("%q is not a whole number %s", text, limits)
		}
		return json.Marshal(value)
	}}
}

func parseSize(text string) (string, error) {
	size, err := human.ParseSize(text)
	return strconv.FormatUint(size, 10), err
}

func parseHex(text string) (string, error) {
	value, err := human.ParseHex(text)
	return base64.StdEncoding.EncodeToString(value), err
}

func parseDuration(text string) (string, error) {
	span, err := human.ParseDuration(text)
	return fmt.Sprintf("%d.%09ds", int64(span/time.Second), int64(span%time.Second)), err
}

func parseTime(text string) (string, error) {
	when, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return "", fmt.Errorf("%q is not a time such as 2030-01-31T12:00:00Z", text)
	}
	return when.UTC().Format(time.RFC3339Nano), nil
}

// wholeCoin refuses a fraction, which the SDK's parser would drop in silence.
func wholeCoin(text string) (sdk.Coin, error) {
	coin, err := sdk.ParseDecCoin(text)
	if err != nil || !coin.Amount.IsInteger() {
		return sdk.Coin{}, fmt.Errorf("%q is not a whole amount such as 100%s", text, sdk.DefaultBondDenom)
	}
	return sdk.Coin{Denom: coin.Denom, Amount: coin.Amount.TruncateInt()}, nil
}

func parseCoin(_ client.Context, text string) (json.RawMessage, error) {
	coin, err := wholeCoin(text)
	if err != nil {
		return nil, err
	}
	return json.Marshal(coin)
}

func parseCoins(texts []string) (json.RawMessage, error) {
	coins := make(sdk.Coins, len(texts))
	for i, text := range texts {
		var err error
		if coins[i], err = wholeCoin(text); err != nil {
			return nil, err
		}
	}
	if err := coins.Sort().Validate(); err != nil {
		return nil, err
	}
	return json.Marshal(coins)
}

// enumSyntax takes a value by its full name or without the prefix that all
// share: PROPOSAL_STATUS_VOTING_PERIOD is also voting-period.
func enumSyntax(enum protoreflect.EnumDescriptor) syntax {
	values := enum.Values()
	simplify := func(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "-")) }
	names := make([]string, values.Len())
	for i := range names {
		names[i] = simplify(string(values.Get(i).Name()))
	}
	prefix := names[0]
	for _, name := range names {
		for prefix != "" && (!strings.HasSuffix(prefix, "-") || !strings.HasPrefix(name, prefix)) {
			prefix = prefix[:len(prefix)-1]
		}
	}
	for i := range names {
		names[i] = strings.TrimPrefix(names[i], prefix)
	}
	hint := "one of " + strings.Join(names, ", ")
	return syntax{"name", hint, quoted(func(text string) (string, error) {
		for i, name := range names {
			if strings.TrimPrefix(simplify(text), prefix) == name {
				return string(values.Get(i).Name()), nil
			}
		}
		return "", fmt.Errorf("%q is not %s", text, hint)
	})}
}

// jsonParser takes JSON, or the path of a file of it. The value may come
// wrapped in its field's name, so that a query's output can be edited and
// sent back.
func jsonParser(field protoreflect.FieldDescriptor) parser {
	return func(_ client.Context, text string) (json.RawMessage, error) {
		value := json.RawMessage(text)
		if !json.Valid(value) && !strings.HasPrefix(text, "{") {
			var err error
			if value, err = textfile.Read(text); err != nil {
				return nil, fmt.Errorf("neither JSON nor a file of it: %w", err)
			}
		}
		if err := json.Unmarshal(value, new(json.RawMessage)); err != nil {
			return nil, fmt.Errorf("invalid JSON: %w", err)
		}
		var wrapper object
		_ = json.Unmarshal(value, &wrapper) // Anything else is no wrapper.
		// The query of x/nilstore's parameters prints this beside them.
		delete(wrapper, "state_format")
		if len(wrapper) == 1 && wrapper[field.Name()] != nil &&
			field.Message() != nil && field.Message().Fields().ByName(field.Name()) == nil {
			return wrapper[field.Name()], nil
		}
		return value, nil
	}
}
