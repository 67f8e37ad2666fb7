package mdu

import (
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrWrongCID reports MDUs that are not those of the CID.
var ErrWrongCID = errors.New("MDU roots do not make up the CID")

// Assembly joins the piece roots of a file's MDUs as they arrive, in space and
// time logarithmic in their number. The zero value is empty.
type Assembly struct {
	// Count is the number of roots appended.
	Count uint64
	// Frontier has a subtree root for each bit set in Count, tallest first.
	Frontier []piece.Node
}

// Append adds the next MDU's piece root.
func (a *Assembly) Append(root piece.Node) {
	a.Frontier = piece.Push(a.Frontier, a.Count, root)
	a.Count++
}

// Root returns the root of the smallest tree over the MDUs. For two or more,
// it is the root of the file's CID.
func (a Assembly) Root() (piece.Node, error) {
	root, ok := piece.Close(a.Frontier, a.Count, Height)
	if !ok {
		return piece.Node{}, fmt.Errorf("%w: %d subtrees cannot stand for %d MDUs",
			ErrWrongCID, len(a.Frontier), a.Count)
	}
	return root, nil
}

// Check returns ErrWrongCID unless the roots are all those of the CID.
func (a Assembly) Check(cid piece.CID) error {
	if want := Count(cid.Size); a.Count != want {
		return fmt.Errorf("%w: got %d MDUs, and %d bytes take %d", ErrWrongCID, a.Count, cid.Size, want)
	}
	root, err := a.Root()
	if err != nil {
		return err
	}
	return checkRoot(root, cid)
}

// checkRoot compares the root over a file's MDUs with its CID.
func checkRoot(root piece.Node, cid piece.CID) error {
	// A small file's tree is the leftmost subtree of its only MDU.
	if root != piece.Lift(cid.Root, piece.Height(cid.Size), Height) {
		return ErrWrongCID
	}
	return nil
}
