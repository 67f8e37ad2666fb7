// Package names keeps owners' names, their earlier versions and their folders, and decides which pin each of them
// has. Package pins does the bookkeeping of those pins.
//
// A change to a pin can renew or cancel deals, which this package then loads and saves itself. A caller must not
// save an earlier copy of a deal afterwards.
package names

import (
	"cmp"
	"context"
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Deals is what names need of the deals' records.
type Deals interface {
	Load(ctx context.Context, id types.DealID) (types.Deal, error)
	// LoadOwn refuses a deal that has ended, or is another owner's.
	LoadOwn(s *step.Step, owner string, id types.DealID) (types.Deal, error)
	Save(ctx context.Context, d *types.Deal) error
	Owns(ctx context.Context, owner string, id types.DealID) (bool, error)
	// LatestWithRoot lists up to limit of an owner's deals that have a CID's piece root.
	LatestWithRoot(ctx context.Context, owner, cid string, limit int) ([]types.DealID, error)
}

// Terms ends deals.
type Terms interface {
	// Cancel passes over a deal whose term is over.
	Cancel(s *step.Step, id types.DealID) error
}

// Ledger takes and returns a name's deposit.
type Ledger interface {
	Take(s *step.Step, from string, amount math.Int, purpose string) error
	Pay(s *step.Step, to string, amount math.Int) error
}

// Key is an owner and a label.
type Key = collections.Pair[string, string]

// Registry owns the names, folders and pins. Its exported collections are for queries to read.
type Registry struct {
	deals  Deals
	terms  Terms
	ledger Ledger

	Names    collections.Map[Key, types.Name]
	Versions Versions
	Pins     pins.Store
	Folders  *records.Table[types.DealID, types.Folder]

	FoldersByOwner, foldersByCID records.Index[types.DealID, types.Folder, string]
}

// New adds the registry's collections to the module's store.
func New(sc records.Schema, deals Deals, terms Terms, ledger Ledger) *Registry {
	text := collections.StringKey
	n := &Registry{deals: deals, terms: terms, ledger: ledger, Versions: newVersions(sc), Pins: pins.NewStore(sc)}
	n.Names = records.NewMap[types.Name](sc, 0xb0, "names", collections.PairKeyCodec(text, text))
	n.FoldersByOwner = records.NewIndex(sc, 0xb2, "folders_by_owner", text, records.DealKey,
		func(f types.Folder) (string, bool) { return f.Owner, true })
	n.foldersByCID = records.NewIndex(sc, 0xb3, "folders_by_owner_and_cid", text, records.DealKey,
		func(f types.Folder) (string, bool) { return f.Owner + f.Cid, true })
	n.Folders = records.NewTable[types.Folder](sc, 0xb1, "folders", records.DealKey, n.FoldersByOwner, n.foldersByCID)
	return n
}

func keyOf(name *types.Name) Key { return collections.Join(name.Owner, name.Label) }

// ParseKey checks an owner and a label, and returns them as state has them.
func ParseKey(owner, label string) (Key, error) {
	owner, ownerErr := types.CanonicalAddress("owner", owner)
	label, labelErr := types.ParseLabel(label)
	return collections.Join(owner, label), cmp.Or(ownerErr, labelErr)
}

func canonicalCID(text string) (string, error) {
	cid, err := piece.ParseCID(text)
	if err != nil {
		return "", types.ErrInvalid.Wrap(err.Error())
	}
	return cid.String(), nil
}

// name loads a name. If there is none, it has only its owner and label.
func (n *Registry) name(s *step.Step, owner, label string) (types.Name, error) {
	key, err := ParseKey(owner, label)
	if err != nil {
		return types.Name{}, err
	}
	name, err := n.Names.Get(s, key)
	if records.Missing(err) {
		return types.Name{Owner: key.K1(), Label: key.K2()}, nil
	}
	return name, err
}

// saveName raises a name's sequence and stores it, or removes it if it has no CID.
func (n *Registry) saveName(s *step.Step, name *types.Name) (err error) {
	name.Sequence++
	if name.Cid == "" {
		err = n.Names.Remove(s, keyOf(name))
	} else {
		err = n.Names.Set(s, keyOf(name), *name)
	}
	if err != nil {
		return err
	}
	return s.Emit(&types.EventNameSet{Owner: name.Owner, Label: name.Label, Cid: name.Cid, Sequence: name.Sequence})
}

// SetName compares the CID as well as the sequence, which starts again when a name is removed.
func (n *Registry) SetName(s *step.Step, msg *types.MsgSetName) (*types.MsgSetNameResponse, error) {
	name, err := n.name(s, msg.Owner, msg.Label)
	switch {
	case err != nil:
		return nil, err
	case name.Sequence == 0 && (msg.PreviousSequence != 0 || msg.PreviousCid != "" || msg.Cid == ""):
		return nil, types.ErrNameChanged.Wrapf("there is no name %s", name.Label)
	case name.Sequence != msg.PreviousSequence || name.Cid != msg.PreviousCid:
		return nil, types.ErrNameChanged.Wrapf("%s is now %s, at sequence %d", name.Label, name.Cid, name.Sequence)
	}
	ensureLineage(s, &name)
	before := name
	if err := n.pointName(s, &name, msg.Cid); err != nil {
		return nil, err
	}
	moved := name.Cid != msg.PreviousCid
	if moved {
		name.Since = s.BlockTime().Unix()
		if err := n.recordVersion(s, &before); err != nil {
			return nil, err
		}
	}
	if moved || msg.Pin == nil {
		if err := n.saveName(s, &name); err != nil {
			return nil, err
		}
	}
	if msg.Pin != nil {
		err = n.movePin(s, &name, msg.PreviousCid, *msg.Pin)
	} else if moved {
		err = n.inferPinMove(s, &name, msg.PreviousCid)
	}
	return &types.MsgSetNameResponse{Sequence: name.Sequence}, err
}

// pointName gives a name a CID, or none, and takes or returns its deposit.
func (n *Registry) pointName(s *step.Step, name *types.Name, cid string) (err error) {
	if cid == "" {
		name.Cid = ""
		return n.ledger.Pay(s, name.Owner, name.Deposit)
	}
	if name.Cid, err = canonicalCID(cid); err != nil || name.Sequence != 0 {
		return err
	}
	name.Deposit = s.Rules.DealDeposit
	return n.ledger.Take(s, name.Owner, name.Deposit, "the name's deposit")
}

// RenameName gives a name, with its pin, a free label.
func (n *Registry) RenameName(s *step.Step, msg *types.MsgRenameName) (*types.MsgRenameNameResponse, error) {
	from, fromErr := n.name(s, msg.Owner, msg.Label)
	to, toErr := n.name(s, msg.Owner, msg.NewLabel)
	switch err := cmp.Or(fromErr, toErr); {
	case err != nil:
		return nil, err
	case from.Sequence == 0:
		return nil, types.ErrNameChanged.Wrapf("there is no name %s", from.Label)
	case to.Sequence != 0:
		return nil, types.ErrNameChanged.Wrapf("%s is now %s, at sequence %d", to.Label, to.Cid, to.Sequence)
	}
	ensureLineage(s, &from)
	to.Cid, to.Deposit, to.Since, to.Lineage = from.Cid, from.Deposit, from.Since, from.Lineage
	from.Cid = ""
	if err := n.saveName(s, &from); err != nil {
		return nil, err
	}
	if err := n.saveName(s, &to); err != nil {
		return nil, err
	}
	return &types.MsgRenameNameResponse{}, n.renamePin(s, from.Label, &to)
}

// Import loads the names, folders and pins of a genesis that has been validated.
func (n *Registry) Import(ctx context.Context, g *types.GenesisState) error {
	return errors.Join(
		n.Pins.Import(ctx, g),
		records.Import(ctx, n.Names.Set, g.Names, keyOf),
		records.Import(ctx, n.Versions.Set, g.NameVersions, keyOfVersion),
		records.Import(ctx, n.Folders.Set, g.Folders, func(f *types.Folder) types.DealID { return f.DealId }),
	)
}

// Export adds them to a genesis.
func (n *Registry) Export(ctx context.Context, g *types.GenesisState) error {
	return errors.Join(
		n.Pins.Export(ctx, g),
		records.All(ctx, n.Names, &g.Names),
		records.All(ctx, n.Versions, &g.NameVersions),
		records.All(ctx, n.Folders, &g.Folders),
	)
}

// ForgetDeal removes the folder and the versions that were kept only for a deal which is being deleted.
func (n *Registry) ForgetDeal(s *step.Step, d *types.Deal) error {
	if err := n.forgetFolder(s, d.Id); err != nil {
		return err
	}
	keys, err := n.Versions.on(s, d.Owner, d.Id)
	if err != nil {
		return err
	}
	return records.Each(keys, func(key VersionKey) error { return n.Versions.Remove(s, key) })
}
