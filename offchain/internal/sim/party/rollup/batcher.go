package rollup

import (
	"bytes"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/paying"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// payload is one that the server may have taken.
type payload struct {
	// number is the tick at which it was first sent.
	number plan.Tick
	data   []byte
	cid    piece.CID
	// commitment is nil until the server has acknowledged it, and deal is 0 until the chain lists it in one.
	commitment *altda.Commitment
	deal       types.DealID
	// adrift is set if the server's disk was lost before that, so that only the validators were left with it.
	adrift bool
}

// post sends a new payload. Like a batcher, it may instead send again one that had no commitment.
func (u *Rollup) post(r *rand.Rand) {
	i := slices.IndexFunc(u.payloads, func(p *payload) bool { return p.commitment == nil })
	again := i >= 0 && r.IntN(2) == 0
	if !again {
		data := paying.Content(r, 40, 1000, 1000, 8<<10, 24<<10, 80<<10)
		cid, _ := piece.Sum(bytes.NewReader(data)) // It fails only if reading does.
		i, u.payloads = len(u.payloads), append(u.payloads, &payload{number: u.Now, data: data, cid: cid})
	}
	p := u.payloads[i]
	u.Ration(u.load())
	a := u.Request(http.MethodPost, "/put", nil, p.data)
	u.Note("alt-da put payload %d, %d bytes: %s", p.number, len(p.data), a)
	if !a.OK() {
		// After any other failure it may yet become available, and take its share of the money.
		if !again && bytes.Contains(a.Body, []byte("cannot pay")) {
			u.payloads = u.payloads[:i]
		}
		return
	}
	c, err := altda.ParseCommitment(a.Body)
	if err != nil || c.CID != p.cid {
		u.Fail(paying.Served, "alt-da has given payload %d a wrong commitment: %x", p.number, a.Body)
	}
	u.Count("payloads", 1)
	p.commitment, p.adrift = &c, false
}

func (u *Rollup) read(r *rand.Rand) {
	acknowledged := slices.DeleteFunc(slices.Clone(u.payloads), func(p *payload) bool { return p.commitment == nil })
	if len(acknowledged) == 0 {
		return
	}
	p := plan.Pick(r, acknowledged...)
	a, owed := u.get(p)
	u.Note("alt-da get payload %d: %s", p.number, a)
	if !a.OK() && owed {
		u.Fail(paying.Served, "alt-da cannot read payload %d, though no fault excuses it: %s", p.number, a)
	}
}

// get also reports whether the server owed the payload. Nothing excuses wrong bytes, or a denial that it exists.
func (u *Rollup) get(p *payload) (_ paying.Answer, owed bool) {
	inDeal := p.deal != 0
	a := u.Request(http.MethodGet, "/get/"+p.commitment.String(), nil, nil)
	if a.OK() && !bytes.Equal(a.Body, p.data) || a.Status == http.StatusNotFound {
		u.Fail(paying.Served, "alt-da gives a wrong answer for payload %d: %s", p.number, a)
	}
	took := time.Since(a.Asked)
	onDisk := p.deal == 0 && !p.adrift
	withValidators := u.retained(p) && u.validators.calm() > took
	return a, u.Calm(u.Machine) > took && (onDisk || withValidators) || inDeal && u.Servable(a.Asked)
}

func (u *Rollup) loseDisk(*rand.Rand) {
	u.Note("alt-da loses its disk")
	u.ReplaceDisk(func() {
		for _, p := range u.payloads {
			p.adrift = p.deal == 0
		}
	})
}
