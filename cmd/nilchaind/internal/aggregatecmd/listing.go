package aggregatecmd

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// What build writes in its folder.
const (
	dealFile    = "deal.data"
	listingFile = "aggregate.json"
	receiptsDir = "receipts"
)

const (
	listingVersion = 1
	// maxListingBytes is room for about a million files.
	maxListingBytes = 512 << 20
)

// listing is the content of aggregate.json, and the result of build and ls.
type listing struct {
	Version    int              `json:"version"`
	CID        piece.CID        `json:"cid"`
	PaddedSize uint64           `json:"padded_size"`
	Layout     aggregate.Layout `json:"layout"`
	Segments   []listed         `json:"segments"`
}

// listed is a data segment. Offset is padded.
type listed struct {
	Name       string    `json:"name,omitempty"`
	CID        piece.CID `json:"cid"`
	CIDV1      string    `json:"cid_v1"`
	Size       uint64    `json:"size"`
	Offset     uint64    `json:"offset"`
	PaddedSize uint64    `json:"padded_size"`
	// Receipt is a path within the built folder.
	Receipt string `json:"receipt,omitempty"`
}

func newListing(deal piece.CID, layout aggregate.Layout) listing {
	return listing{listingVersion, deal, aggregate.PaddedSize(deal.Size), layout, []listed{}}
}

func newListed(name string, cid piece.CID, entry aggregate.Entry) listed {
	return listed{Name: name, CID: cid, CIDV1: cid.V1(), Size: cid.Size, Offset: entry.Offset, PaddedSize: entry.Size}
}

func (l listing) String() string {
	const row = "%12v  %12v  %-68s  %s"
	lines := []string{fmt.Sprintf(row, "OFFSET", "SIZE", "CID", "NAME")}
	for _, s := range l.Segments {
		lines = append(lines,
			strings.TrimRight(fmt.Sprintf(row, s.Offset, s.Size, s.CID, human.CleanText(s.Name)), " "))
	}
	return strings.Join(lines, "\n")
}

func readListing(path string) (l listing, err error) {
	file, size, err := openRegular(path)
	if err != nil {
		return l, err
	}
	defer file.Close()
	if size > maxListingBytes {
		return l, fmt.Errorf("%s is larger than %s", path, human.FormatSize(maxListingBytes))
	}
	if err := json.NewDecoder(transform.NewReader(file, unicode.BOMOverride(transform.Nop))).Decode(&l); err != nil {
		return l, fmt.Errorf("reading %s: %w", path, err)
	}
	if l.Version != listingVersion {
		return l, fmt.Errorf("%s has version %d, and this program reads %d", path, l.Version, listingVersion)
	}
	return l, nil
}

func openRegular(path string) (*os.File, uint64, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, 0, err
	}
	if !info.Mode().IsRegular() {
		return nil, 0, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	return file, uint64(info.Size()), err
}
