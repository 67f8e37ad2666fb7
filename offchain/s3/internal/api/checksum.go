package api

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// algorithm is that of a checksum, in upper case.
type algorithm string

var algorithms = []algorithm{
	"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256", "SHA512", "MD5", "XXHASH64", "XXHASH3", "XXHASH128",
}

// algorithmNames has them as the names of headers do.
func algorithmNames() (names []string) {
	for _, a := range algorithms {
		names = append(names, strings.ToLower(string(a)))
	}
	return names
}

func parseAlgorithm(text string) (algorithm, error) {
	a := algorithm(strings.ToUpper(strings.TrimSpace(text)))
	if a != "" && !slices.Contains(algorithms, a) {
		return "", s3error.Request("%.40q is not a checksum algorithm.", text)
	}
	return a, nil
}

func (a algorithm) header() string { return "x-amz-checksum-" + strings.ToLower(string(a)) }

func (a algorithm) element() string { return "Checksum" + string(a) }

func (a algorithm) hashType() utils.HashType {
	return cmp.Or(utils.HashType(strings.ToLower(string(a))), utils.HashTypeNone)
}

// isCRC reports whether the sum of a whole follows from those of its parts.
func (a algorithm) isCRC() bool { return strings.HasPrefix(string(a), "CRC") }

type checksumType string

const (
	fullObject checksumType = "FULL_OBJECT"
	// A composite checksum is the sum of its parts' sums, and their number.
	composite checksumType = "COMPOSITE"
)

type checksum struct {
	Algorithm algorithm    `json:",omitempty"`
	Type      checksumType `json:",omitempty"`
	Value     string       `json:",omitempty"`
}

// elements describes the checksum, if there is one.
func (c checksum) elements() (elements []xmldoc.Element) {
	if c.Value != "" {
		elements = append(elements, xmldoc.Element{Name: c.Algorithm.element(), Text: c.Value})
	}
	if c.Type != "" {
		elements = append(elements, xmldoc.Element{Name: "ChecksumType", Text: string(c.Type)})
	}
	return elements
}

func (w *response) setChecksum(c checksum) {
	w.set(c.Algorithm.header(), c.Value)
	w.set("x-amz-checksum-type", string(c.Type))
}

// checksumIn returns the checksum that the headers give or announce, if any.
func checksumIn(header http.Header) (c checksum, _ error) {
	trailer := strings.ToLower(strings.TrimSpace(header.Get("X-Amz-Trailer")))
	for _, a := range algorithms {
		if value := header.Get(a.header()); value != "" || trailer == a.header() {
			if c.Algorithm != "" {
				return c, s3error.Request("A request has at most one x-amz-checksum- header.")
			}
			c = checksum{Algorithm: a, Value: value}
		}
	}
	if trailer != "" && trailer != c.Algorithm.header() {
		return c, s3error.Request("x-amz-trailer has %.40q, which is not a checksum's header.", trailer)
	}
	named, err := parseAlgorithm(header.Get("X-Amz-Sdk-Checksum-Algorithm"))
	c.Algorithm = cmp.Or(c.Algorithm, named)
	return c, err
}

func badDigest(name string) error {
	return s3error.Bad("BadDigest", "The %s you specified did not match the calculated checksum.", name)
}

// digests reads a body, and takes its MD5 and a checksum.
type digests struct {
	*utils.HashReader
	md5       hash.Hash
	algorithm algorithm
	// wanted and wantedMD5 are what the client gave before the body, and trailer returns what it gave after it.
	trailer   func() string
	wanted    checksum
	wantedMD5 []byte
}

func newDigests(source io.Reader, a algorithm) *digests {
	d := &digests{md5: md5.New(), algorithm: a, trailer: func() string { return "" }}
	// It knows all of the algorithms.
	d.HashReader, _ = utils.NewHashReader(io.TeeReader(source, d.md5), "", a.hashType())
	return d
}

// newDigests takes the algorithm that a part's upload has, if any.
func (r *request) newDigests(source io.Reader, required algorithm) (*digests, error) {
	wanted, err := checksumIn(r.Header)
	if err != nil {
		return nil, err
	}
	if required != "" && wanted.Algorithm != "" && wanted.Algorithm != required {
		return nil, s3error.Request("The upload's checksums are %s, and this one is %s.", required, wanted.Algorithm)
	}
	d := newDigests(source, cmp.Or(required, wanted.Algorithm))
	d.wanted, d.trailer = wanted, r.body.Trailer
	if given := r.Header.Values("Content-Md5"); given != nil {
		if d.wantedMD5, err = base64.StdEncoding.DecodeString(given[0]); err != nil || len(d.wantedMD5) != md5.Size {
			return nil, s3error.Bad("InvalidDigest", "The Content-MD5 you specified is not valid.")
		}
	}
	return d, nil
}

// finish is called at the end of the body.
func (d *digests) finish() (etag string, c checksum, _ error) {
	sum, c := d.md5.Sum(nil), checksum{Algorithm: d.algorithm, Value: d.Sum()}
	switch {
	case d.wantedMD5 != nil && !bytes.Equal(sum, d.wantedMD5):
		return "", c, badDigest("Content-MD5")
	case d.wanted.Value != "" && d.wanted.Value != c.Value, d.trailer() != "" && d.trailer() != c.Value:
		return "", c, badDigest(string(c.Algorithm))
	}
	return hex.EncodeToString(sum), c, nil
}

// combine returns the ETag and the checksum of an object that is made of parts.
func combine(kind checksum, all []part) (etag string, _ checksum, err error) {
	var etags, sums []byte
	for i, p := range all {
		digest, _ := hex.DecodeString(p.ETag) // Both were written here.
		sum, _ := base64.StdEncoding.DecodeString(p.Checksum.Value)
		etags, sums = append(etags, digest...), append(sums, sum...)
		if kind.Type == fullObject && i == 0 {
			kind.Value = p.Checksum.Value
		} else if kind.Type == fullObject {
			crc := types.ChecksumAlgorithm(kind.Algorithm)
			if kind.Value, err = utils.AddCRCChecksum(crc, kind.Value, p.Checksum.Value, p.Size); err != nil {
				return "", kind, err
			}
		}
	}
	suffix, digest := "-"+strconv.Itoa(len(all)), md5.Sum(etags)
	if kind.Type == composite {
		d := newDigests(bytes.NewReader(sums), kind.Algorithm)
		_, err = io.Copy(io.Discard, d)
		kind.Value = d.Sum() + suffix
	}
	return hex.EncodeToString(digest[:]) + suffix, kind, err
}
