package devnet

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/human"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ownModules are searched, in order, for a parameter named without its module.
var ownModules = []string{types.ModuleName, datypes.ModuleName}

type jsonObject = map[string]json.RawMessage

// setParams applies assignments in order and has the modules check the result.
func setParams(state app.GenesisState, assignments []string) error {
	for _, assignment := range assignments {
		if _, _, err := setParam(state, assignment); err != nil {
			return err
		}
	}
	enc := app.NewEncoding()
	if err := app.Modules(enc).ValidateGenesis(enc.Codec, enc.TxConfig, state); err != nil {
		return fmt.Errorf("--param: %s", err.Error())
	}
	return nil
}

// setParam applies [MODULE.]NAME=VALUE. It works on a module's genesis as JSON,
// which has every field, so it needs no knowledge of any one parameter. It
// returns the assignment that held before.
func setParam(state app.GenesisState, assignment string) (was string, changed bool, err error) {
	typed, text, ok := strings.Cut(assignment, "=")
	if !ok {
		return "", false, fmt.Errorf("--param %.64q must look like epoch_blocks=20", assignment)
	}
	typed = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(typed)), "-", "_")
	name, modules := typed, ownModules
	if module, rest, ok := strings.Cut(typed, "."); ok {
		name, modules = rest, []string{module}
	}
	var known []string
	for _, module := range modules {
		var genesis, params jsonObject
		if json.Unmarshal(state[module], &genesis) != nil || json.Unmarshal(genesis["params"], &params) != nil {
			return "", false, fmt.Errorf("--param: there is no module %.64q with parameters", module)
		}
		if params[name] == nil {
			known = append(known, slices.Sorted(maps.Keys(params))...)
			continue
		}
		old := plainText(params[name])
		parse := parserFor(name, params[name])
		before, _ := parse(old)
		if params[name], err = parse(strings.TrimSpace(text)); err != nil {
			return "", false, fmt.Errorf("--param %s=%.64q: %w", typed, text, err)
		}
		if genesis["params"], err = json.Marshal(params); err == nil {
			state[module], err = json.Marshal(genesis)
		}
		return typed + "=" + old, string(before) != string(params[name]), err
	}
	return "", false, fmt.Errorf("--param: there is no parameter %.64q; there are %s", typed, strings.Join(known, ", "))
}

func plainText(value json.RawMessage) string {
	var text string
	if json.Unmarshal(value, &text) != nil {
		return strings.Join(strings.Fields(string(value)), "")
	}
	return text
}

var (
	integerForm  = regexp.MustCompile(`^"?-?\d+"?$`)
	decimalForm  = regexp.MustCompile(`^"\d+\.\d+"$`)
	durationForm = regexp.MustCompile(`^"[\d.]+s"$`)
)

// parser turns typed text into one canonical JSON form.
type parser func(string) (json.RawMessage, error)

// parserFor tells a parameter's kind from its present value.
func parserFor(name string, value json.RawMessage) parser {
	switch text := string(value); {
	case integerForm.MatchString(text):
		return func(text string) (json.RawMessage, error) { return parseInteger(name, text) }
	case decimalForm.MatchString(text):
		return parseDecimal
	case durationForm.MatchString(text):
		return parseDuration
	case text == "true" || text == "false":
		return parseBool
	case strings.HasPrefix(text, `"`):
		return func(text string) (json.RawMessage, error) { return json.Marshal(text) }
	}
	return func(text string) (json.RawMessage, error) {
		if !json.Valid([]byte(text)) {
			return nil, errors.New("it must be JSON")
		}
		return json.Marshal(json.RawMessage(text))
	}
}

func parseInteger(name, text string) (json.RawMessage, error) {
	if strings.HasSuffix(name, "_bytes") || strings.HasSuffix(name, "_size") {
		size, err := human.ParseSize(text)
		return quoted(strconv.FormatUint(size, 10)), err
	}
	n, ok := new(big.Int).SetString(strings.ReplaceAll(text, "_", ""), 10)
	if !ok || !n.IsUint64() {
		return nil, errors.New("it must be a whole number from 0 to 2^64-1")
	}
	return quoted(n.String()), nil
}

func parseDecimal(text string) (json.RawMessage, error) {
	if strings.HasPrefix(text, ".") {
		text = "0" + text
	}
	d, err := math.LegacyNewDecFromStr(text)
	if err != nil {
		return nil, errors.New("it must be a decimal number such as 0.1")
	}
	return quoted(d.String()), nil
}

func parseDuration(text string) (json.RawMessage, error) {
	d, err := human.ParseDuration(text)
	return quoted(fmt.Sprintf("%d.%09ds", int64(d)/1e9, int64(d)%1e9)), err
}

func parseBool(text string) (json.RawMessage, error) {
	b, err := strconv.ParseBool(text)
	if err != nil {
		return nil, errors.New("it must be true or false")
	}
	return json.Marshal(b)
}

func quoted(text string) json.RawMessage { return json.RawMessage(strconv.Quote(text)) }
