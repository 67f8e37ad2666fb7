package main

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/internal/harness/stripetest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// stripeSize is about what a full stripe carries.
const stripeSize = stripe.MaxPayload / 256

// payloads codes payloads of one stripe and of three, for validators with equal and with unequal stakes.
func (s *script) payloads() {
	for _, stakes := range [][]uint64{{1, 1, 1, 1}, {5, 4, 3, 2, 1}} {
		allotment, err := stripe.Allot(stakes)
		must(err)
		for _, size := range []int{1, 5 * stripeSize / 2} {
			s.payload(allotment, s.bytes(size))
			s.fraud(allotment, s.bytes(size))
		}
		_, err = stripe.NewLayout(stripe.MaxPayload+1, allotment.Code)
		s.tampered(err, "payload above the limit")
	}
}

// enough verifies the pieces of validators, in a drawn order, until they reach the threshold.
func (s *script) enough(
	a stripe.Allotment, root stripe.Root, layout stripe.Layout, pieceOf func(stripe.Span) []byte,
) (pieces []*stripe.Piece) {
	shares := 0
	for _, validator := range s.choices.Perm(len(a.Spans)) {
		if shares >= a.Threshold {
			break
		}
		span := a.Spans[validator]
		piece, err := stripe.VerifyPiece(root, layout, span, pieceOf(span))
		must(err)
		pieces, shares = append(pieces, piece), shares+span.Count
	}
	return pieces
}

func (s *script) payload(a stripe.Allotment, payload []byte) {
	layout, err := stripe.NewLayout(uint64(len(payload)), a.Code)
	must(err)
	encoding, err := stripe.Encode(payload, a.Code)
	must(err)
	root, step := encoding.Root(), fmt.Sprintf("%d stripes of %d shares", layout.Stripes(), a.Shares)

	pieces := s.enough(a, root, layout, encoding.Piece)
	rebuilt, err := stripe.Rebuild(pieces)
	must(err)
	s.honest(expect(rebuilt.Root() == root && bytes.Equal(rebuilt.Payload(), payload)), "rebuilding %s", step)
	_, err = stripe.Rebuild(pieces[:len(pieces)-1])
	s.tampered(err, "rebuilding %s from too few", step)

	span := a.Spans[s.choices.IntN(len(a.Spans))]
	data, shares := encoding.Piece(span), span.Count*layout.ShareSize()
	fields := []field{{"first shares", shares, plainChanges}, {"last hash", len(data) - shares, plainChanges}}
	s.tamperFields("piece of "+step, data, fields, func(data []byte) error {
		_, err := stripe.VerifyPiece(root, layout, span, data)
		return err
	})

	piece, err := stripe.VerifyPiece(root, layout, span, data)
	must(err)
	at := s.choices.IntN(layout.Stripes())
	proof, err := piece.ProveShare(at, span.First)
	must(err)
	s.tamperFields("share of "+step, proof, proofFields(proof, 1, layout), func(proof []byte) error {
		return stripe.VerifyShare(root, layout, at, span.First, proof)
	})
}

// fraud commits to a wrong parity share, and proves that.
func (s *script) fraud(a stripe.Allotment, payload []byte) {
	coded, err := stripetest.New(payload, len(payload), a.Code)
	must(err)
	layout, at := coded.Layout, s.choices.IntN(coded.Layout.Stripes())
	step := fmt.Sprintf("fraud in stripe %d of %d", at, layout.Stripes())
	lastBit.apply(coded.Shares[at][a.Shares-1])

	root := coded.Root()
	_, err = stripe.Rebuild(s.enough(a, root, layout, coded.Piece))
	fraud, found := errors.AsType[*stripe.FraudError](err)
	s.honest(expect(found && fraud.Stripe == at), "finding %s", step)
	if !found {
		return
	}
	s.tamperFields(step, fraud.Proof, proofFields(fraud.Proof, a.Threshold, layout), func(proof []byte) error {
		return stripe.VerifyFraud(root, layout, proof)
	})
}

// proofFields divides a proof of some shares of one stripe.
func proofFields(proof []byte, shares int, layout stripe.Layout) []field {
	fields := []field{
		versionField, {"stripe", 2, plainChanges}, {"count", 2, plainChanges}, {"indexes", 2 * shares, plainChanges},
		{"shares", shares * layout.ShareSize(), plainChanges},
	}
	hashes := len(proof)
	for _, f := range fields {
		hashes -= f.size
	}
	for range hashes / merkle.HashSize {
		fields = append(fields, field{"hash", merkle.HashSize, plainChanges})
	}
	return fields
}
