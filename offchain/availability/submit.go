package availability

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const addressPrefix = "nil"

// Receipt describes a payload that has become available.
type Receipt struct {
	Root      Root   `json:"root"`
	Candidate uint64 `json:"candidate"`
	Size      int    `json:"size"`
	// Fee is in unil. The deposit comes back when retention ends.
	Fee     uint64 `json:"fee"`
	Deposit uint64 `json:"deposit"`
	// StartHeight was the newest block as the submission began; Height holds the candidate.
	StartHeight int64 `json:"start_height"`
	Height      int64 `json:"height"`
	FinalHeight int64 `json:"final_height"`
	// RetainHeight is the last height at which validators must have the payload.
	RetainHeight int64 `json:"retain_height"`
}

// Submitter submits payloads with one key, which pays for them. It is safe for concurrent use.
type Submitter struct {
	// MaxCost, if not zero, bounds the fee and the deposit of one payload, in unil.
	MaxCost uint64

	client  *Client
	signer  signer
	keys    keyring.Keyring
	address sdk.AccAddress
}

// lockedKeyring lets the signer and the submitter share a keyring that is not safe for concurrent use.
type lockedKeyring struct {
	keyring.Keyring
	mu sync.Mutex
}

func (k *lockedKeyring) Sign(name string, data []byte, mode signing.SignMode) ([]byte, cryptotypes.PubKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.Keyring.Sign(name, data, mode)
}

func (k *lockedKeyring) SignByAddress(
	address sdk.Address, data []byte, mode signing.SignMode,
) ([]byte, cryptotypes.PubKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.Keyring.SignByAddress(address, data, mode)
}

// NewSubmitter returns a submitter with that key, which must act for itself.
func (c *Client) NewSubmitter(key chain.SignerConfig) (*Submitter, error) {
	if key.Granter != "" || key.Keyring == nil {
		return nil, errors.New("a submitter needs a key of its own, not a grant")
	}
	keys := &lockedKeyring{Keyring: key.Keyring}
	key.Keyring = keys
	signer, err := c.chain.NewSigner(key)
	if err != nil {
		return nil, err
	}
	address, err := sdk.GetFromBech32(signer.Address(), addressPrefix)
	return &Submitter{client: c, signer: signer, keys: keys, address: address}, err
}

// Submit returns once more than 2/3 of the stake has attested the payload, or the chain has decided
// otherwise. The payload must not change until then. Submitting it again pays for it again.
func (s *Submitter) Submit(ctx context.Context, payload []byte) (*Receipt, error) {
	msg, encoding, err := s.prepare(ctx, payload)
	if err != nil {
		return nil, unpaidError{err}
	}
	result, err := s.send(ctx, msg)
	if errors.Is(err, chain.ErrUnconfirmed) {
		return nil, err
	} else if err != nil {
		return nil, unpaidError{err}
	}
	var response types.MsgSubmitResponse
	if err := result.Response(0, &response); err != nil {
		return nil, err
	}
	c, err := s.await(ctx, response.Id, encoding)
	if err != nil {
		return nil, err
	}
	return &Receipt{
		Root: c.root, Candidate: c.Id, Size: len(payload), Fee: c.Fee, Deposit: c.Deposit,
		StartHeight: msg.Terms.Height, Height: c.Height, FinalHeight: c.DecidedHeight, RetainHeight: c.RetainHeight,
	}, nil
}

// unpaidError reads as its cause does, and matches ErrUnpaid too.
type unpaidError struct{ error }

func (e unpaidError) Unwrap() []error { return []error{e.error, ErrUnpaid} }

// prepare encodes a payload and has it backed.
func (s *Submitter) prepare(ctx context.Context, payload []byte) (*types.MsgSubmit, *stripe.Encoding, error) {
	r, err := s.client.readRoster(ctx, 0)
	if err != nil {
		return nil, nil, err
	}
	encoding, err := stripe.Encode(payload, r.Code)
	if err != nil {
		return nil, nil, err
	}
	root, size := encoding.Root(), uint64(len(payload))
	terms := types.Terms{
		Submitter: s.signer.Address(), Root: root[:], PayloadSize: size, Set: r.Set.Id,
		Height: r.Height, ExpiryHeight: r.Height + int64(r.Params.BackingBlocks), MaxCost: r.Params.Cost(size),
	}
	if s.MaxCost != 0 && terms.MaxCost > s.MaxCost {
		return nil, nil, fmt.Errorf("the fee and the deposit are %dunil, above the limit of %dunil",
			terms.MaxCost, s.MaxCost)
	}
	backings, err := s.gatherBackings(ctx, r, terms, payload)
	return &types.MsgSubmit{Submitter: terms.Submitter, Terms: terms, Backings: backings}, encoding, err
}

// gatherBackings asks the group on duty, and then each of its stand-ins.
func (s *Submitter) gatherBackings(
	ctx context.Context, r *roster, terms types.Terms, payload []byte,
) ([]types.Backing, error) {
	digest := terms.Digest(s.client.node.ChainID())
	signature, key, err := s.keys.SignByAddress(s.address, uploadBytes(digest), signing.SignMode_SIGN_MODE_DIRECT)
	if err != nil {
		return nil, err
	}
	header, err := uploadHeader(terms, key.Bytes(), signature)
	if err != nil {
		return nil, err
	}
	var failures []string
	for _, group := range r.Set.Groups(r.Params, terms.Height) {
		backings, err := askGroup(ctx, group, func(ctx context.Context, member uint32) ([]byte, error) {
			signature, err := s.client.askBacker(ctx, r.Endpoints[member], header, payload)
			if err == nil && !r.Set.Members[member].Backs(digest, signature) {
				err = errors.New("its signature is wrong")
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", r.Endpoints[member], err)
			}
			return signature, nil
		})
		if err == nil || ctx.Err() != nil {
			return backings, ctx.Err()
		}
		failures = append(failures, err.Error())
	}
	why := cmp.Or(strings.Join(failures, "; "), "no validator has registered a worker")
	return nil, fmt.Errorf("no group backs the payload: %s", why)
}

// askGroup returns as soon as a majority has signed, or no longer can.
func askGroup(
	ctx context.Context, group []uint32, ask func(context.Context, uint32) ([]byte, error),
) (backings []types.Backing, _ error) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	signed, failed := make(chan types.Backing, len(group)), make(chan error, len(group))
	for _, member := range group {
		asking.Go(func() {
			if signature, err := ask(ctx, member); err != nil {
				failed <- err
			} else {
				signed <- types.Backing{Member: member, Signature: signature}
			}
		})
	}
	for spare := len(group) - types.Majority(group); len(backings) < types.Majority(group); {
		select {
		case backing := <-signed:
			backings = append(backings, backing)
		case err := <-failed:
			spare--
			if spare < 0 {
				return nil, err
			}
		}
	}
	slices.SortFunc(backings, func(a, b types.Backing) int { return cmp.Compare(a.Member, b.Member) })
	return backings, nil
}

// askBacker asks for room first, so that a refusal costs no upload and arrives with its reason.
func (c *Client) askBacker(ctx context.Context, endpoint string, header http.Header, payload []byte) ([]byte, error) {
	call := transfer.Call{Method: http.MethodPost, Endpoint: endpoint, Path: backingsPath, Header: header}
	if _, err := c.backers.Do(ctx, call); err != nil {
		return nil, err
	}
	call.Method, call.Body, call.AnswerSize = http.MethodPut, payload, signatureSize
	return c.backers.Do(ctx, call)
}

// send waits for room on a busy chain, for as long as the terms last.
func (s *Submitter) send(ctx context.Context, msg *types.MsgSubmit) (*chain.Result, error) {
	for next := msg.Terms.Height + 1; ; next++ {
		result, err := s.signer.Send(ctx, msg)
		if !errors.Is(err, types.ErrBusy) || next >= msg.Terms.ExpiryHeight {
			return result, err
		}
		if next, err = s.client.node.WaitHeight(ctx, next); err != nil {
			return nil, err
		}
	}
}

// await follows a candidate until it is decided. The deposit is at stake if the backers withhold,
// so halfway through the grace period it hands out the missing pieces itself.
func (s *Submitter) await(ctx context.Context, id uint64, encoding *stripe.Encoding) (*candidate, error) {
	var pushing sync.WaitGroup
	defer pushing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for height, pushed := int64(0), false; ; {
		c, err := s.client.candidate(ctx, id)
		switch {
		case errors.Is(err, chain.ErrUnreachable): // WaitHeight gives up if this lasts.
		case err != nil:
			return nil, fmt.Errorf("follow candidate %d: %w", id, err)
		case c.Status != types.StatusPending:
			return c, verdict(&c.Candidate)
		case !pushed && height >= (c.Height+c.ClaimHeight)/2:
			pushed = true
			// The chain's verdict tells whether this has helped.
			pushing.Go(func() { _ = s.client.peers.push(ctx, c, encoding, c.lacking()) })
		}
		if height, err = s.client.node.WaitHeight(ctx, height+1); err != nil {
			return nil, fmt.Errorf("follow candidate %d: %w", id, err)
		}
	}
}
