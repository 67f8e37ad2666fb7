// Package nodequery names the ABCI queries that ask about one node and not about the chain's state.
// Nodes of the first release have neither.
package nodequery

import "fmt"

const (
	// GasPrice takes an amount of gas in decimal. It answers with the price in unil, as a decimal
	// number, that a transaction of that gas must exceed to be in the node's next block, or with
	// nothing if there is room at any price.
	GasPrice = "/app/gas-price"
	// Outcome takes a Place, and answers with the ExecTxResult of a transaction in a recent block.
	Outcome = "/app/outcome"
)

// Place is where a transaction is: its block, and its index there.
type Place struct {
	Height int64
	Index  uint32
}

const placeFormat = "%d/%d"

// Bytes returns the place as the data of a query.
func (p Place) Bytes() []byte { return fmt.Appendf(nil, placeFormat, p.Height, p.Index) }

// ParsePlace is the inverse of Place.Bytes.
func ParsePlace(data []byte) (p Place, err error) {
	if _, err = fmt.Sscanf(string(data), placeFormat, &p.Height, &p.Index); err != nil {
		return p, fmt.Errorf("%.40q is not HEIGHT/INDEX", data)
	}
	return p, nil
}
