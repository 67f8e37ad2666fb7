package availability

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// catchUpWait is how long a request waits for a node that is behind the sender's.
const catchUpWait = 2 * time.Second

// admission is terms that the worker will back if the payload matches them.
type admission struct {
	terms  types.Terms
	digest []byte
	member types.Member
	code   stripe.Code
}

// admit checks all that can be checked without the payload, and reserves room for it.
func (s *server) admit(r *http.Request) (*admission, error) {
	terms, err := parseUpload(r.Header, s.node.ChainID())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), catchUpWait)
	defer cancel()
	if _, err := s.node.WaitHeight(ctx, terms.Height); err != nil {
		return nil, transfer.Errorf(transfer.CodeRetry, "the backer's node has not reached height %d", terms.Height)
	}
	roster, err := s.readRoster(r.Context(), terms.Set)
	if chain.IsNotFound(err) || err == nil && roster.Set.Id != terms.Set {
		return nil, transfer.Errorf(transfer.CodeBadRequest, "there is no set %d", terms.Set)
	} else if err != nil {
		return nil, err
	}
	if err := terms.CheckHeights(roster.Params, &roster.Set, roster.Set.UntilHeight == 0, roster.Height); err != nil {
		return nil, transfer.Errorf(transfer.CodeBadRequest, "%s", err.Error())
	}
	member := roster.Set.Index(s.signer.Address())
	onCall := slices.Contains(slices.Concat(roster.Set.Groups(roster.Params, terms.Height)...), uint32(member))
	if member < 0 || !onCall || !bytes.Equal(roster.Set.Members[member].Key, s.key.PubKey().Bytes()) {
		return nil, transfer.Errorf(transfer.CodeNotAssigned, "this worker is not a backer at height %d", terms.Height)
	}
	funds, err := s.node.spendable(r.Context(), terms.Submitter)
	if err != nil {
		return nil, err
	}
	a := &admission{terms, terms.Digest(s.node.ChainID()), roster.Set.Members[member], roster.Code}
	return a, s.quota.reserve(a.digest, terms, roster.Params, roster.Height, funds)
}

func (s *server) serveReserve(_ http.ResponseWriter, r *http.Request) error {
	_, err := s.admit(r)
	return err
}

// serveBack signs only for a root that it has computed, of a payload that it has synced.
func (s *server) serveBack(out http.ResponseWriter, r *http.Request) error {
	a, err := s.admit(r)
	if err != nil {
		return err
	}
	leave, err := enter(s.uploads, r)
	if err != nil {
		return err
	}
	defer leave()
	if err := s.quota.attempt(a.digest); err != nil {
		return err
	}
	payload, err := readBody(out, r, int(a.terms.PayloadSize))
	if err != nil {
		return err
	}
	encoding, err := stripe.Encode(payload, a.code)
	if err != nil {
		return err
	}
	root := encoding.Root()
	if root != a.terms.ErasureRoot() {
		return transfer.Errorf(transfer.CodeMismatch, "the payload's root is %s, not that of the terms", root)
	}
	if err := s.store.keep(root, a.terms.ExpiryHeight, payloadKey(root), payload); err != nil {
		return err
	}
	s.encodings.add(encoding)
	signature, err := s.key.Sign(a.member.BackingBytes(a.digest))
	if err != nil {
		return err
	}
	s.events.WithLabelValues("backed").Inc()
	_, _ = out.Write(signature) // The submitter has gone.
	return nil
}
