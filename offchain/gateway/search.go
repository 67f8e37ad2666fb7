package gateway

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const maxSearchBytes = 4096

// results is all that a search finds. Its deals are those of a number, an owner or a CID.
type results struct {
	listPage
	// NextNames leads to the rest of an owner's names.
	NextNames listQuery     `json:"next_names,omitempty"`
	Account   *accountView  `json:"account,omitempty"`
	Provider  *providerView `json:"provider,omitempty"`
	// Held has the first of that provider's deals.
	Held *listPage `json:"held,omitempty"`
	// Providers is set if several have that moniker, endpoint or domain.
	Providers   []providerView   `json:"providers,omitempty"`
	Candidates  []candidateView  `json:"candidates,omitempty"`
	Transaction *transactionView `json:"transaction,omitempty"`
	// File is set for a CID that has no deal of its own, and for a path. The deals are then those that hold it.
	File *foundFile `json:"file,omitempty"`
}

func (r *results) empty() bool {
	lists := len(r.Deals) + len(r.Names) + len(r.Providers) + len(r.Candidates)
	return lists == 0 && r.Account == nil && r.Provider == nil && r.Transaction == nil && r.File == nil
}

// search tries a text as everything that it could be: 2024 may be a deal's number, a label and a moniker at once.
type search struct {
	*explorer
	now   *snapshot
	found results
	// understood is set once the text has had the form of something.
	understood bool
	// miss, if set, says better than noRecord why nothing was found.
	miss error
}

func noRecord(text string) error {
	return httpapi.Refuse(http.StatusNotFound, "the chain has no record of %s", text)
}

func (e *explorer) serveSearch(w http.ResponseWriter, r *http.Request) error {
	text := strings.TrimSpace(r.URL.Query().Get("q"))
	if len(text) > maxSearchBytes {
		return httpapi.Refuse(http.StatusBadRequest, "a search has at most %d bytes", maxSearchBytes)
	}
	now, err := e.current()
	if err != nil {
		return err
	}
	s := &search{explorer: e, now: now}
	if err := s.run(r.Context(), text); err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, s.found)
	return nil
}

func (s *search) run(ctx context.Context, text string) error {
	s.found.Deals = []dealview.Detail{}
	for _, find := range []func(context.Context, string) error{
		s.byNumber, s.byAddress, s.byHash, s.byProviderText, s.byRef,
	} {
		err := find(ctx, text)
		if err != nil && !chain.IsNotFound(err) && !errors.Is(err, client.ErrNotFound) {
			return err
		}
	}
	switch {
	case !s.found.empty():
		return nil
	case s.miss != nil:
		return s.miss
	case s.understood:
		return noRecord(text)
	default:
		return httpapi.Refuse(http.StatusBadRequest,
			"%q is not a CID, a name, a deal's number, an address, a provider's moniker or a hash", text)
	}
}

// numbered matches a number as the page and the commands write it. Without a word, it is a deal's.
var numbered = regexp.MustCompile(`^(deal|(?:history )?segment|candidate|block)?\s*#?\s*(\d[\d,]*)$`)

func (s *search) byNumber(ctx context.Context, text string) error {
	match := numbered.FindStringSubmatch(strings.ToLower(text))
	if match == nil {
		return nil
	}
	s.understood = true
	number, err := strconv.ParseUint(strings.ReplaceAll(match[2], ",", ""), 10, 63)
	if err != nil {
		return nil // Nothing has so large a number.
	}
	switch match[1] {
	case "candidate":
		s.found.Candidates, err = s.readCandidate(ctx, number)
		return err
	case "block":
		s.miss = httpapi.Refuse(http.StatusNotFound, "no history segment holds block %d yet", number)
		response, err := s.node.Nilstore().SegmentAt(ctx, &types.QuerySegmentAtRequest{BlockHeight: int64(number)})
		if err != nil {
			return err
		}
		number = uint64(types.FirstHistoryDeal) + response.Segment.Header.Index
	case "segment", "history segment":
		number += uint64(types.FirstHistoryDeal)
	}
	s.found.Deals, err = s.details(ctx, s.now, types.DealID(number))
	return err
}

// accountOf takes a validator's address for that of its operator.
func accountOf(text string) (address string, valid bool) {
	if validator, err := sdk.ValAddressFromBech32(text); err == nil {
		return sdk.AccAddress(validator).String(), true
	}
	address, err := types.CanonicalAddress("the search", text)
	return address, err == nil
}

func (s *search) byAddress(ctx context.Context, text string) error {
	address, valid := accountOf(text)
	if !valid {
		return nil
	}
	s.understood = true
	balance, err := s.node.Balance(ctx, address)
	if err != nil {
		return err
	}
	if s.found.listPage, err = s.list(ctx, s.now, listRequest{kind: listOwned, of: address}); err != nil {
		return err
	}
	names, err := s.list(ctx, s.now, listRequest{kind: listNames, of: address})
	if err != nil {
		return err
	}
	s.found.Names, s.found.NextNames = names.Names, names.Next
	if balance.IsPositive() || !s.found.empty() {
		s.found.Account = &accountView{address, balance}
	}
	return s.addProvider(ctx, address)
}

func (s *search) addProvider(ctx context.Context, address string) error {
	response, err := s.node.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: address})
	if err != nil {
		return err
	}
	held, err := s.list(ctx, s.now, listRequest{kind: listHeld, of: address})
	s.found.Provider, s.found.Held = new(viewProvider(&response.Provider)), &held
	return err
}

// byProviderText finds providers by their moniker, endpoint or domain. None of those need be unique.
func (s *search) byProviderText(ctx context.Context, text string) error {
	if _, isAddress := accountOf(text); isAddress || strings.Trim(text, "/") == "" {
		// A provider must not come up under another's address by taking it for a moniker.
		return nil
	}
	same := func(own string) bool {
		return strings.EqualFold(strings.TrimRight(strings.TrimSpace(own), "/"), strings.TrimRight(text, "/"))
	}
	var matches []types.Provider
	for _, p := range s.now.providers {
		_, host, _ := strings.Cut(p.Endpoint, "://")
		if slices.ContainsFunc([]string{p.Moniker, p.Endpoint, host, p.Domain}, same) {
			matches = append(matches, p)
		}
	}
	if len(matches) == 1 {
		return s.addProvider(ctx, matches[0].Address)
	}
	s.found.Providers = viewProviders(matches)
	return nil
}

// byHash finds an erasure root, a transaction, or the payload of a rollup's commitment.
func (s *search) byHash(ctx context.Context, text string) (err error) {
	var commitment altda.Commitment
	if commitment.UnmarshalText([]byte(text)) == nil {
		s.understood = true
		if s.found.Candidates, err = s.readCandidates(ctx, commitment.Root.String()); err != nil {
			return err
		}
		if len(s.found.Candidates) > 0 {
			return nil
		}
		// The validators no longer keep it, so it is in a deal.
		return s.addContent(ctx, client.Ref{CID: commitment.CID.Name()})
	}
	var hash stripe.Root
	if hash.UnmarshalText([]byte(text)) != nil {
		return nil
	}
	s.understood = true
	if s.found.Candidates, err = s.readCandidates(ctx, hash.String()); err != nil || len(s.found.Candidates) > 0 {
		return err
	}
	s.found.Transaction, err = s.readTransaction(ctx, hash)
	return err
}
