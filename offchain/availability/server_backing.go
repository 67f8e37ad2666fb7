package availability

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"time"

	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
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
func (w *service) admit(r *http.Request) (*admission, error) {
	terms, err := parseUpload(r.Header, w.node.ChainID())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), catchUpWait)
	defer cancel()
	if _, err := w.node.WaitHeight(ctx, terms.Height); err != nil {
		return nil, transfer.Errorf(transfer.CodeRetry, "the backer's node has not reached height %d", terms.Height)
	}
	roster, err := w.readRoster(r.Context(), terms.Set)
	if chain.IsNotFound(err) || err == nil && roster.Set.Id != terms.Set {
		return nil, transfer.Errorf(transfer.CodeBadRequest, "there is no set %d", terms.Set)
	} else if err != nil {
		return nil, err
	}
	if err := terms.CheckHeights(roster.Params, &roster.Set, roster.Set.UntilHeight == 0, roster.Height); err != nil {
		return nil, transfer.Errorf(transfer.CodeBadRequest, "%s", err.Error())
	}
	member := roster.Set.Index(w.signer.Address())
	onCall := slices.Concat(roster.Set.Groups(roster.Params, terms.Height)...)
	if member < 0 || !slices.Contains(onCall, uint32(member)) || !bytes.Equal(roster.Set.Members[member].Key, w.key.PubKey().Bytes()) {
		return nil, transfer.Errorf(transfer.CodeNotAssigned, "this worker is not a backer at height %d", terms.Height)
	}
	funds, err := banktypes.NewQueryClient(w.node).SpendableBalanceByDenom(r.Context(),
		&banktypes.QuerySpendableBalanceByDenomRequest{Address: terms.Submitter, Denom: nilstore.Denom})
	if err != nil {
		return nil, err
	}
	a := &admission{terms: terms, digest: terms.Digest(w.node.ChainID()), member: roster.Set.Members[member], code: roster.Code}
	return a, w.quota.reserve(a.digest, terms, roster.Params, roster.Height, funds.Balance.Amount)
}

func (w *service) serveReserve(_ http.ResponseWriter, r *http.Request) error {
	_, err := w.admit(r)
	return err
}

// serveBack signs only for a root that it has computed, of a payload that it has synced.
func (w *service) serveBack(out http.ResponseWriter, r *http.Request) error {
	a, err := w.admit(r)
	if err != nil {
		return err
	}
	leave, err := enter(w.uploads, r)
	if err != nil {
		return err
	}
	defer leave()
	if err := w.quota.attempt(a.digest); err != nil {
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
	if err := w.store.keep(root, a.terms.ExpiryHeight, payloadKey(root), payload); err != nil {
		return err
	}
	w.encodings.add(encoding)
	signature, err := w.key.Sign(a.member.BackingBytes(a.digest))
	if err != nil {
		return err
	}
	w.events.WithLabelValues("backed").Inc()
	_, _ = out.Write(signature) // The submitter has gone.
	return nil
}
