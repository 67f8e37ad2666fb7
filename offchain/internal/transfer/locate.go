package transfer

import (
	"context"
	"encoding/json"
	"io"
	"net/http"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Route patterns for the files inside aggregates.
const (
	// RouteLocate serves a file's Places. With HeightHeader, they cover the deals
	// that were active at that height, or else say that they are incomplete.
	RouteLocate = "GET /v1/files/{cid}/places"
	// RouteFile serves a file that the provider has checked, and honours Range.
	RouteFile = "GET /v1/files/{cid}"
)

const (
	// MaxPlaces is the most places in an answer.
	MaxPlaces = 1024
	// ListedPerMDU is how many places of an aggregate's index a provider lists for each of its MDUs.
	ListedPerMDU = 8192
	// maxPlacesBytes has room for MaxPlaces.
	maxPlacesBytes = 128 * (MaxPlaces + 1)
)

// Place is where a deal's index claims that a file lies. Offset and Size are padded.
type Place struct {
	Deal   uint64 `json:"deal_id"`
	Offset uint64 `json:"offset"`
	Size   uint64 `json:"padded_size"`
}

// Places is a provider's answer to where a file lies, oldest deal first.
type Places struct {
	Places []Place `json:"places"`
	// Incomplete says that it has deals whose index it has yet to read.
	Incomplete bool `json:"incomplete"`
}

// Locate asks a provider where a file lies, as of a height.
func (c *Client) Locate(ctx context.Context, endpoint string, name piece.Name, height int64) (Places, error) {
	var answer Places
	x := getting(endpoint, "/v1/files/"+name.String()+"/places", func(body io.Reader) error {
		return json.NewDecoder(io.LimitReader(body, maxPlacesBytes)).Decode(&answer)
	})
	x.header = http.Header{HeightHeader: heightValue(height)}
	if err := c.do(ctx, x); err != nil {
		return Places{}, err
	}
	answer.Places = answer.Places[:min(len(answer.Places), MaxPlaces)]
	return answer, nil
}
