package lifecycle

import (
	"go/ast"
	"go/parser"
	"go/token"
	gotypes "go/types"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// stateFields has the fields that only this package may write, by record.
var stateFields = map[string][]string{
	"Deal": {"Status", "StalledEpoch", "StartEpoch", "Slots"},
	"Slot": {"Provider", "Attested", "Suspect", "Successor", "Standby", "StandbyMissed", "Unproved", "Wanted",
		"LateFillers", "LapsedDemands"},
	"Provider": {"Status", "Paused", "Absent", "CalledEpoch", "SuspectEpoch", "JailedUntilEpoch"},
}

// allowed has every other write that the search finds. A genesis import needs none: it stores whole records, which
// it has validated.
var allowed = []string{
	// Released constructors, which give a new record its first state.
	"NewHistoryDeal: Deal{Status}", "NewHistoryDeal: Deal{Slots}", "NewProvider: Provider{Status}",
	// Fields of other types that share a name: a provider's count of slots, and those of responses.
	"openHolding: p.Slots", "endHolding: p.Slots", "removeHolding: p.Slots",
	"ReassignSlots: response.Slots", "Provider: r.Provider",
}

// writes lists what a file does that could change one of those fields. It goes by names and not by types, so it
// errs towards listing too much.
func writes(t *testing.T, path string, source any) (found []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path, source, parser.SkipObjectResolution)
	require.NoError(t, err)
	for _, decl := range file.Decls {
		where := "outside a function"
		if function, ok := decl.(*ast.FuncDecl); ok {
			where = function.Name.Name
		}
		ast.Inspect(decl, func(node ast.Node) bool {
			for _, write := range writesOf(node) {
				found = append(found, where+": "+write)
			}
			return true
		})
	}
	return found
}

func writesOf(node ast.Node) (found []string) {
	var targets []ast.Expr
	switch node := node.(type) {
	case *ast.AssignStmt:
		targets = node.Lhs
	case *ast.IncDecStmt:
		targets = []ast.Expr{node.X}
	case *ast.UnaryExpr:
		if node.Op == token.AND && isStateField(node.X) {
			targets = []ast.Expr{node.X}
		}
	case *ast.CompositeLit:
		record := strings.TrimPrefix(gotypes.ExprString(node.Type), "types.")
		for _, element := range node.Elts {
			pair, ok := element.(*ast.KeyValueExpr)
			if ok && slices.Contains(stateFields[record], gotypes.ExprString(pair.Key)) {
				found = append(found, record+"{"+gotypes.ExprString(pair.Key)+"}")
			}
		}
	}
	for _, target := range targets {
		text := gotypes.ExprString(target)
		element, indexed := target.(*ast.IndexExpr)
		wholeRecord := indexed && isStateField(element.X) || slices.Contains([]string{"*d", "*slot", "*p"}, text)
		if wholeRecord || isStateField(target) {
			found = append(found, text)
		}
	}
	return found
}

func isStateField(expr ast.Expr) bool {
	selector, ok := expr.(*ast.SelectorExpr)
	all := slices.Concat(stateFields["Deal"], stateFields["Slot"], stateFields["Provider"])
	return ok && slices.Contains(all, selector.Sel.Name)
}

func TestNoOtherPackageWritesAState(t *testing.T) {
	var found []string
	// The second module and the formats have no such records, and the simulation only sends messages.
	others := []string{"lifecycle", "availability", "crypto", "simulation"}
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(others, entry.Name()):
			return fs.SkipDir
		case filepath.Ext(path) == ".go" && !strings.HasSuffix(path, "_test.go") && !strings.Contains(path, ".pb."):
			found = append(found, writes(t, path, nil)...)
		}
		return nil
	})
	require.NoError(t, err)
	require.ElementsMatch(t, allowed, found)
}

func TestEveryKindOfWriteIsFound(t *testing.T) {
	const source = `package keeper
		func f() {
			d.Status, d.Escrow = 1, 2
			d.Slots[0].LateFillers++
			d.Slots[0] = other
			*slot = types.Slot{Attested: true, Deadline: 1}
			flag := &p.Paused
			read := &d.Slots[0]
		}`
	want := []string{"f: d.Status", "f: d.Slots[0].LateFillers", "f: d.Slots[0]", "f: *slot",
		"f: Slot{Attested}", "f: p.Paused"}
	require.ElementsMatch(t, want, writes(t, "keeper.go", source))
}
