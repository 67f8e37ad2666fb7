package owner

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var errWrongBytes = errors.New("wrong bytes")

func (o *Owner) get(key string) *command {
	return &command{verb: verbGet, text: "get " + o.library.abridge(key), prepare: func(a *attempt) {
		cid, deals := o.model.possible[0].cidOf(key), o.dealsOf(key)
		a.promise = &promise{check: Reads, bound: usualBound, excused: func() string {
			switch {
			case !o.model.always(func(w wishes) bool { return w.cidOf(key) == cid && o.whole(w, key) }):
				return "it may not be kept"
			case o.stage.Calm(o.machine) < time.Since(a.began):
				return "a fault"
			default:
				return o.unserved(deals, a.began)
			}
		}}
		a.work = func(ctx context.Context, s session) error {
			err := o.read(ctx, s, key)
			if errors.Is(err, errWrongBytes) {
				o.stage.Fail(Reads, "%s: %v", a, err)
			}
			return err
		}
	}}
}

// dealsOf returns those that a key needs.
func (o *Owner) dealsOf(key string) (ids []types.DealID) {
	for _, n := range o.model.possible[0][key].needs {
		ids = append(ids, n.deal)
	}
	return ids
}

// readBack is for when the faults have ended. Only a deal that has ended, or is outside the assumptions, excuses it.
func (o *Owner) readBack(ctx context.Context, key string) error {
	kept := func() bool {
		return o.model.always(func(w wishes) bool { return o.whole(w, key) }) &&
			!slices.ContainsFunc(o.dealsOf(key), o.stage.Custody.Exposed)
	}
	if !kept() {
		return nil
	}
	node, err := o.stage.ChainConfig(o.machine).Dial(ctx)
	if err != nil {
		return err
	}
	defer node.Close()
	c := client.New(node, client.Config{AllowPrivate: true, Wallet: o.wallet(node)})
	defer c.Close()
	o.stage.Count("owner/read back", 1)
	if err := o.read(ctx, session{Client: c}, key); errors.Is(err, errWrongBytes) || err != nil && kept() {
		return fmt.Errorf("%s cannot read %s back: %w", o.machine.Name, o.library.abridge(key), err)
	}
	return nil
}

// read fetches a file, or every file of a folder. The client may go on to another copy after an error, so wrong
// bytes are remembered.
func (o *Owner) read(ctx context.Context, s session, key string) error {
	ref, err := s.resolve(ctx, o.model.address, key)
	if err != nil {
		return err
	}
	v := o.library.versions[ref.CID.String()]
	if v == nil {
		return fmt.Errorf("%w: the name leads to %s, which was never put", errWrongBytes, ref.CID)
	}
	var wrong error
	err = s.FindRef(ctx, ref, func(found *client.Copy) (err error) {
		if v.files == nil {
			err = compareFile(ctx, found, v.thing)
		} else {
			err = compareFolder(ctx, s, found, v.thing)
		}
		if errors.Is(err, errWrongBytes) {
			wrong = err
		}
		return err
	})
	if wrong != nil {
		return wrong
	}
	return err
}

func compareFolder(ctx context.Context, s session, found *client.Copy, want *thing) error {
	manifest, err := found.Manifest(ctx)
	if err != nil {
		return err
	}
	if manifest == nil || len(manifest.Entries()) != len(want.files) {
		return fmt.Errorf("%w in the manifest of %s", errWrongBytes, want.name)
	}
	for _, file := range want.files {
		entry, listed := manifest.Lookup(file.name)
		if !listed {
			return fmt.Errorf("%w: %s lacks %s", errWrongBytes, want.name, file.name)
		}
		part, err := s.OpenEntry(ctx, manifest, found, entry)
		if err != nil {
			return err
		}
		if err := compareFile(ctx, part, file); err != nil {
			return err
		}
	}
	return nil
}

// compareFile holds even a read that fails to a correct beginning.
func compareFile(ctx context.Context, found *client.Copy, want *thing) error {
	reader := found.NewReader(ctx, 0, found.Size(), client.DefaultReadAhead)
	defer reader.Close()
	got, err := io.ReadAll(reader)
	if !bytes.HasPrefix(want.data, got) || err == nil && len(got) != len(want.data) {
		return fmt.Errorf("%w in %s", errWrongBytes, want.name)
	}
	return err
}
