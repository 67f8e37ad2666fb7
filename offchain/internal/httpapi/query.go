package httpapi

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// CheckQuery refuses an upload whose query is malformed, repeats a parameter, or has one that is not known. Its
// sender would otherwise believe that the data is stored in a way in which it is not. Reads may carry any query.
func CheckQuery(r *http.Request, known ...string) error {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return nil
	}
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return Refuse(http.StatusBadRequest, "the query is malformed, so nothing was stored: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(known, name) {
			return Refuse(http.StatusBadRequest,
				"the parameter %.64q is unknown, so nothing was stored; an upload takes %s",
				name, cmp.Or(strings.Join(known, ", "), "none"))
		}
		if len(values[name]) > 1 {
			return Refuse(http.StatusBadRequest,
				"the parameter %q is given more than once, so nothing was stored", name)
		}
	}
	return nil
}

// SlotsOf reads the width of deal that an upload asks for in its query, or 0 if it leaves that open.
func SlotsOf(r *http.Request) (int, error) {
	if !r.URL.Query().Has("slots") {
		return 0, nil
	}
	slots, err := mdu.ParseSlots(r.URL.Query().Get("slots"))
	if err != nil {
		return 0, Refuse(http.StatusBadRequest, "slots %v", err)
	}
	return slots, nil
}

// RenewOf reads whether an upload asks in its query to be renewed, and whether it says.
func RenewOf(r *http.Request) (renew, given bool, _ error) {
	if !r.URL.Query().Has("renew") {
		return false, false, nil
	}
	renew, err := human.ParseBool(cmp.Or(r.URL.Query().Get("renew"), "true"))
	if err != nil {
		return false, true, Refuse(http.StatusBadRequest, "renew must be true or false")
	}
	return renew, true, nil
}
