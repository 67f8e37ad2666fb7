package owner

import (
	"context"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// nameSet points a name at a version, or at a part of it if that is one of its files.
func (o *Owner) nameSet(label string, target, part *version) *command {
	path := target.cid
	if part != target {
		path += "/" + part.name
	}
	text := fmt.Sprint("name set ", label, " ", o.library.abridge(path))
	return &command{verb: verbNameSet, text: text, prepare: func(a *attempt) {
		a.change = &change{effect: func(w wishes) (after []wishes) {
			renewals := []uint64{w[label].renewal}
			if w[label].renewal == 0 {
				renewals = w.inherited(target.cid, part.cid)
			}
			// It chooses the renewal by what it has read, a block or more before the name moves.
			if a.change.raced || a.change.misled {
				renewals = slices.Concat(renewals, o.habits.terms, []uint64{w[label].renewal})
			}
			for _, renewal := range renewals {
				after = append(after, o.holding(w, label, part, renewal, types.DealStatus.Readable)...)
			}
			return after
		}}
		a.promiseChange(func(w wishes) bool { return o.keepsWhole(w, target.cid) }, target.cid)
		a.work = func(ctx context.Context, s session) error {
			name, err := s.Name(ctx, o.model.address, label)
			if err != nil {
				return err
			}
			ref, err := s.resolve(ctx, o.model.address, path)
			if err != nil {
				return err
			}
			_, err = s.MoveName(ctx, s.signer, name, ref)
			return err
		}
	}}
}

// holding returns the states in which a key has come to keep a version, in any of the places that it is in.
func (o *Owner) holding(
	w wishes, key string, v *version, renewal uint64, usable func(types.DealStatus) bool,
) (after []wishes) {
	for _, place := range v.places {
		if needs := o.model.view.needsOf(place, 0, usable); needs != nil {
			after = append(after, w.keeping(key, v.cid, needs, renewal))
		}
	}
	return after
}

// keepsWhole reports whether any key keeps all of a CID's data.
func (o *Owner) keepsWhole(w wishes, cid string) bool {
	for key, one := range w {
		if one.cid == cid && o.whole(w, key) {
			return true
		}
	}
	return false
}

func (o *Owner) nameMv(from, to string) *command {
	sound := func(w wishes) bool { return w[from].cid != "" && w[to].cid == "" }
	return &command{verb: verbNameMv, text: fmt.Sprint("name mv ", from, " ", to), prepare: func(a *attempt) {
		a.change = &change{effect: func(w wishes) []wishes {
			if !sound(w) {
				return nil
			}
			return []wishes{w.with(to, w[from]).with(from, wish{})}
		}}
		a.promiseChange(sound, "")
		a.work = func(ctx context.Context, s session) error { return s.Rename(ctx, s.signer, from, to) }
	}}
}

func (o *Owner) nameRm(label string, keep bool) *command {
	text := "name rm " + label
	if keep {
		text += " --keep"
	}
	return &command{verb: verbNameRm, text: text, prepare: func(a *attempt) {
		a.change = &change{effect: func(w wishes) (after []wishes) {
			had, without := w[label], w.with(label, wish{})
			if had.cid == "" {
				return nil
			} else if !keep {
				return []wishes{without}
			}
			for _, renewal := range w.renewals(had.cid) {
				after = append(after, without.keeping(had.cid, had.cid, had.needs, max(had.renewal, renewal)))
			}
			return after
		}}
		a.promiseChange(func(w wishes) bool { return w[label].cid != "" }, "")
		a.work = func(ctx context.Context, s session) error {
			_, err := s.DropName(ctx, s.signer, label, keep)
			return err
		}
	}}
}
