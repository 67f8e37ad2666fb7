package owner

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// putTerms are a put's flags.
type putTerms struct {
	label                string
	epochs               uint64
	slots                int
	renew, commitLocally bool
}

func (t putTerms) String() string {
	text := fmt.Sprintf("for %d epochs", t.epochs)
	if t.label != "" {
		text += " --name " + t.label
	}
	if t.renew {
		text += " --renew"
	}
	if t.slots > 0 {
		text += fmt.Sprint(" --slots ", t.slots)
	}
	if t.commitLocally {
		text += " --commit-locally"
	}
	return text
}

// upload is an attempt at a put.
type upload struct {
	*attempt
	putTerms
	thing *thing
	// until is the epoch that its deals must reach. The client lets a term be 1% short.
	until types.Epoch
	// version and place are as last planned.
	version *version
	place   []string
}

func (o *Owner) put(t *thing, terms putTerms) *command {
	text := fmt.Sprintf("put %s (%d MDUs) %s", t.name, mdu.Count(uint64(t.size())), terms)
	prepare := func(a *attempt) {
		until := o.stage.State.Epoch.Number + types.Epoch(terms.epochs*99/100)
		u := &upload{attempt: a, putTerms: terms, thing: t, until: until}
		a.change = &change{effect: u.effect}
		p := a.promisePut(u)
		a.work = func(ctx context.Context, s session) error {
			return u.store(ctx, s, func(v *version, place []string) {
				u.version, u.place = v, place
				o.model.advance()
				p.planned()
			})
		}
	}
	return &command{
		verb: verbPut, text: text, thing: t, prepare: prepare,
		config: client.Config{CommitLocally: terms.commitLocally},
	}
}

func (u *upload) store(ctx context.Context, s session, planned func(*version, []string)) error {
	options := client.PutOptions{
		Term: time.Duration(u.epochs) * u.owner.stage.Epoch(), Renew: u.renew, Name: u.label, Slots: u.slots,
	}
	put := u.putFolder
	if u.thing.files == nil {
		put = u.putFile
	}
	stored, err := put(ctx, s, options, planned)
	if err != nil || ctx.Err() != nil {
		return err
	}
	var ids []types.DealID
	for _, one := range stored {
		ids = append(ids, one.Deal.Id)
		d := u.owner.stage.State.Deals[one.Deal.Id]
		if d != nil && d.Status.Live() && len(d.Slots) < u.slots && !one.Deal.Stalled() {
			u.owner.stage.Fail(AsAsked, "%s has left deal %d with %d slots", u.attempt, d.Id, len(d.Slots))
		}
	}
	u.result = fmt.Sprintf(": %s is in deals %v", u.version.title, ids)
	return nil
}

func (u *upload) putFile(
	ctx context.Context, s session, options client.PutOptions, planned func(*version, []string),
) ([]*client.Stored, error) {
	v, place, err := u.owner.library.learnFile(u.thing)
	if err != nil {
		return nil, err
	}
	planned(v, place)
	file, err := os.Open(u.owner.library.path(u.thing))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	stored, err := s.Put(ctx, s.signer, file, int64(len(u.thing.data)), options)
	return []*client.Stored{stored}, err
}

func (u *upload) putFolder(
	ctx context.Context, s session, options client.PutOptions, planned func(*version, []string),
) ([]*client.Stored, error) {
	tree, err := folder.Scan(ctx, u.owner.library.path(u.thing), nil)
	if err != nil {
		return nil, err
	}
	_, stored, err := s.PutTree(ctx, s.signer, tree, options, func(p *folder.Plan, _ client.FolderQuote) {
		planned(u.owner.library.learnFolder(u.thing, p))
	})
	return stored, err
}

// effect leaves the renewal as it was, unless one is asked for.
func (u *upload) effect(w wishes) (after []wishes) {
	until := u.until
	if u.change.misled {
		until = 0
	}
	needs := u.owner.model.view.needsOf(u.place, until, types.DealStatus.Readable)
	if needs == nil {
		return nil
	}
	key := cmp.Or(u.label, u.version.cid)
	renewals := w.renewals(key)
	if u.renew {
		renewals = []uint64{u.epochs}
	}
	for _, renewal := range renewals {
		after = append(after, w.keeping(key, u.version.cid, needs, renewal))
	}
	return after
}
