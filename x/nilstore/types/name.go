package types

import (
	"slices"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ParseLabel returns a name's label in lower case. It is safe in a path and a URL, and is never a CID.
func ParseLabel(text string) (string, error) {
	label := strings.TrimSpace(text)
	foreign := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '.' && r != '-' && r != '_'
	}
	fits := label != "" && len(label) <= MaxLabelBytes
	if !fits || strings.ContainsFunc(label, foreign) || label[0] == '.' || label[0] == '-' {
		return "", ErrInvalid.Wrapf("%.40q is not a label: use 1 to %d ASCII letters, digits, dots, hyphens and "+
			"underscores, and do not start with a dot or a hyphen",
			text, MaxLabelBytes)
	}
	label = strings.ToLower(label)
	if _, err := piece.ParseName(label); err == nil {
		return "", ErrInvalid.Wrap("a label cannot be a CID")
	}
	return label, nil
}

func isCanonicalCID(text string) bool {
	cid, err := piece.ParseCID(text)
	return err == nil && cid.String() == text
}

func (g *GenesisState) validateNames() error {
	seen := map[[2]string]bool{}
	for _, n := range g.Names {
		owner, ownerErr := CanonicalAddress("owner", n.Owner)
		label, labelErr := ParseLabel(n.Label)
		key := [2]string{owner, label}
		canonical := ownerErr == nil && labelErr == nil && key == [2]string{n.Owner, n.Label} && isCanonicalCID(n.Cid)
		if !canonical || seen[key] || n.Sequence == 0 || validateAmount("", n.Deposit) != nil ||
			!isLineage(n.Lineage) {
			return ErrInvalid.Wrapf("the name %.200q of %.100q is repeated or malformed", n.Label, n.Owner)
		}
		seen[key] = true
	}
	return nil
}

// Validate checks the record's form, but not its deals.
func (f *Folder) Validate() error {
	if !isCanonicalCID(f.Cid) {
		return ErrInvalid.Wrapf("%.100q is not a folder's CID", f.Cid)
	}
	if len(f.Parts) > MaxFolderParts {
		return ErrInvalid.Wrapf("a folder can be recorded with at most %d further deals, not %d",
			MaxFolderParts, len(f.Parts))
	}
	for i, part := range f.Parts {
		if part == f.DealId || i > 0 && part <= f.Parts[i-1] {
			return ErrInvalid.Wrap("a folder's further deals come once each, in ascending order")
		}
	}
	return nil
}

func (g *GenesisState) validateFolders(deals map[DealID]*Deal) error {
	seen := map[DealID]bool{}
	for i := range g.Folders {
		f := &g.Folders[i]
		if err := f.Validate(); err != nil {
			return err
		}
		if d := deals[f.DealId]; d == nil || d.History || d.Owner != f.Owner || seen[f.DealId] {
			return ErrInvalid.Wrapf("the folder of deal %d is repeated, or has no such deal of its owner's", f.DealId)
		}
		seen[f.DealId] = true
	}
	return nil
}

func (g *GenesisState) validateNameVersions(deals map[DealID]*Deal) error {
	lineages := map[DealID][]string{}
	for _, v := range g.NameVersions {
		label, labelErr := ParseLabel(v.Label)
		d, others := deals[v.DealId], lineages[v.DealId]
		switch {
		case d == nil || d.History || d.Owner != v.Owner:
			return ErrInvalid.Wrapf("a version of the name %.200q has no deal %d of its owner's", v.Label, v.DealId)
		case labelErr != nil || label != v.Label || !isCanonicalCID(v.Cid) || v.Lineage == "" || !isLineage(v.Lineage):
			return ErrInvalid.Wrapf("the version of the name %.200q in deal %d is malformed", v.Label, v.DealId)
		case slices.Contains(others, v.Lineage) || len(others) == MaxVersionsPerDeal:
			return ErrInvalid.Wrapf("deal %d has a name's version twice, or more than %d", v.DealId, MaxVersionsPerDeal)
		}
		lineages[v.DealId] = append(others, v.Lineage)
	}
	return nil
}

// isLineage allows for a time and a label, or nothing.
func isLineage(text string) bool { return len(text) <= 2*MaxLabelBytes }
