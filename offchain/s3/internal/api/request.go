package api

import (
	"context"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// maxSettingBytes bounds the XML of a setting, and maxListBytes that of 1,000 keys or 10,000 parts.
const maxSettingBytes, maxListBytes = 256 << 10, 8 << 20

// request is what a client asks for, and who that is. By the time that an operation has it, its signature is checked.
type request struct {
	*s3request.Head
	ctx     context.Context
	origin  httpapi.Origin
	id      string
	arrived time.Time

	operation string
	signed    signature.Signature
	body      signature.Body
}

func (r *request) user() access.User { return access.User(r.signed.AccessKey) }

// readBody returns a small body, checked against its digests.
func (r *request) readBody(limit int64) ([]byte, error) {
	sums, err := r.newDigests(r.body, "")
	if err != nil {
		return nil, err
	}
	if r.operation == "CompleteMultipartUpload" {
		// There the header is about the object.
		sums.wanted = checksum{}
	}
	body, err := io.ReadAll(io.LimitReader(sums, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(body)) > limit {
		return nil, s3error.Bad("MaxMessageLengthExceeded", "The body of this request has at most %d bytes.", limit)
	}
	_, _, err = sums.finish()
	return body, err
}

func readXML[T any](r *request, root string, limit int64) (document T, _ error) {
	body, err := r.readBody(limit)
	if err != nil {
		return document, err
	}
	return parseXML[T](root, body)
}

func parseXML[T any](root string, body []byte) (T, error) {
	document, err := xmldoc.Decode[T](root, body)
	if err != nil {
		return document, s3error.XML("%.600v.", err)
	}
	return document, nil
}

// count reads a number that is not negative, and cuts it down to the limit, which is also the default.
func count(name, text string, limit int) (int, error) {
	if text == "" {
		return limit, nil
	}
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 31)
	if err != nil {
		return 0, s3error.Argument("%s must be a whole number from 0 to 2147483647.", name)
	}
	return min(int(n), limit), nil
}

// flag reads true or false in any case. It is false if it is empty.
func flag(name, text string) (bool, error) {
	truth := strings.EqualFold(text, "true")
	if !truth && text != "" && !strings.EqualFold(text, "false") {
		return false, s3error.Argument("%s must be true or false.", name)
	}
	return truth, nil
}
