package opponent

import (
	"reflect"
	"slices"
	"strings"

	"cosmossdk.io/math"

	availability "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// limit is a number that the chain's rules name.
type limit struct {
	name  string
	value uint64
}

// fixedLimits are named as parameters would be.
var fixedLimits = []limit{
	{"max_slots", mdu.MaxSlots}, {"min_slots", mdu.Slots}, {"data_slots", mdu.DataSlots}, {"max_rows", mdu.Rows},
	{"max_blobs", mdu.Blobs}, {"max_capacity", types.MaxCapacity}, {"max_roots", types.MaxRootsPerCommit},
	{"max_endpoint", types.MaxEndpointBytes}, {"max_moniker", types.MaxMonikerBytes},
	{"max_domain", types.MaxDomainBytes}, {"max_label", types.MaxLabelBytes}, {"max_providers", types.MaxAvoided},
	{"max_parts", types.MaxFolderParts},
}

// readLimits lists those, and every whole number among the two modules' parameters.
func (v *view) readLimits() []limit {
	limits := append(slices.Clone(fixedLimits), limit{"backlog_mdus", v.params().BacklogLimit()})
	other := found(v.availability.Params(v.ctx, &availability.QueryParamsRequest{})).Params
	for _, params := range []any{v.params(), other} {
		for field, value := range reflect.ValueOf(params).Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if amount, ok := value.Interface().(math.Int); ok && amount.IsUint64() {
				limits = append(limits, limit{name, amount.Uint64()})
			} else if value.CanUint() {
				limits = append(limits, limit{name, value.Uint()})
			}
		}
	}
	return limits
}

// limitsOn lists the limits whose names start with the prefix and end as the field's does.
func (v *view) limitsOn(field, prefix string) (values []uint64) {
	for _, l := range v.limits() {
		if strings.HasPrefix(l.name, prefix) && lastWord(l.name) == lastWord(field) {
			values = append(values, l.value)
		}
	}
	return values
}

func lastWord(name string) string {
	return strings.TrimSuffix(name[strings.LastIndex(name, "_")+1:], "s")
}
