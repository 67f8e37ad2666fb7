package worker

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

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
