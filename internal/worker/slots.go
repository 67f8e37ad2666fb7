package worker

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// CheckSlots names a "slots" setting that no deal can have.
func CheckSlots(slots int) error { return Within("slots", slots, mdu.Slots, mdu.MaxSlots) }

// CheckTerm names a "term" setting that is under a second or over a century.
func CheckTerm(term Duration) error {
	return Within("term", term, Duration(time.Second), Duration(100*365*24*time.Hour))
}

// SlotsOf reads the width of deal that an upload asks for in its query, or 0 if it leaves that open.
func SlotsOf(r *http.Request) (int, error) {
	if !r.URL.Query().Has("slots") {
		return 0, nil
	}
	slots, err := strconv.Atoi(strings.TrimSpace(r.URL.Query().Get("slots")))
	if err != nil || slots < mdu.Slots || slots > mdu.MaxSlots {
		return 0, Refuse(http.StatusBadRequest, "slots must be a number from %d to %d", mdu.Slots, mdu.MaxSlots)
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
