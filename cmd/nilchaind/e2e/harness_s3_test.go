package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	s3Worker = "s3-0"
	s3Region = "us-east-1"
)

// s3User signs requests to an S3 server. It is far cheaper than the SDK, for loads and benchmarks.
type s3User struct {
	cli
	url    string
	keys   aws.Credentials
	web    *http.Transport
	signer *v4.Signer
}

func (c cli) s3User(url, accessKey, secretKey string) s3User {
	web := &http.Transport{MaxIdleConnsPerHost: 64, ExpectContinueTimeout: patience, ResponseHeaderTimeout: patience}
	c.t.Cleanup(web.CloseIdleConnections)
	return s3User{c, url, aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}, web, v4.NewSigner()}
}

// s3 is the devnet's first user. Its commands run in the worker's home.
func (n *network) s3() s3User {
	return n.at(n.process(s3Worker).Home).s3User(n.S3, n.S3AccessKey, n.S3SecretKey)
}

// stream leaves the answer's body to the caller.
func (u s3User) stream(method, path string, body io.Reader, size int64) (*http.Response, error) {
	request, err := http.NewRequestWithContext(u.t.Context(), method, u.url+path, body)
	if err != nil {
		return nil, err
	}
	if request.ContentLength = size; size > 64<<10 {
		request.Header.Set("Expect", "100-continue")
	}
	request.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	if err := u.signer.SignHTTP(u.t.Context(), u.keys, request, "UNSIGNED-PAYLOAD", "s3", s3Region, time.Now()); err != nil {
		return nil, err
	}
	return u.web.RoundTrip(request)
}

// try is for any goroutine, and for a server that may be down.
func (u s3User) try(method, path string, body []byte) (reply, error) {
	response, err := u.stream(method, path, bytes.NewReader(body), int64(len(body)))
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	return reply{u.t, response.StatusCode, response.Header, content}, err
}

func (u s3User) do(method, path string, body []byte) reply {
	u.t.Helper()
	got, err := u.try(method, path, body)
	require.NoError(u.t, err)
	return got
}

func (u s3User) tryPut(path string, body []byte) error {
	got, err := u.try("PUT", path, body)
	if err == nil && got.status != http.StatusOK {
		err = fmt.Errorf("PUT %s: %d %s", path, got.status, got.body)
	}
	return err
}

func (u s3User) put(path string, body []byte) {
	u.t.Helper()
	require.NoError(u.t, u.tryPut(path, body))
}

// loseS3Disk leaves only the key and the settings of a worker that has ended.
func (n *network) loseS3Disk() {
	n.t.Helper()
	p := n.process(s3Worker)
	entries, err := os.ReadDir(p.Home)
	require.NoError(n.t, err)
	for _, entry := range entries {
		if path := filepath.Join(p.Home, entry.Name()); entry.Name() != "s3.key" && entry.Name() != "s3.toml" && path != p.Log {
			require.NoError(n.t, os.RemoveAll(path))
		}
	}
}

// s3Deals lists the worker's deals that have a status.
func (n *network) s3Deals(status types.DealStatus) []types.Deal {
	got, err := n.chain.Nilstore().Deals(n.t.Context(), &types.QueryDealsRequest{Owner: n.process(s3Worker).Address, Pagination: &query.PageRequest{Limit: 1000}})
	require.NoError(n.t, err)
	return slices.DeleteFunc(got.Deals, func(d types.Deal) bool { return d.Status != status })
}
