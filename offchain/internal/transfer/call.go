package transfer

import (
	"bytes"
	"context"
	"io"
	"net/http"
)

// Call is a request whose body and answer have known lengths.
type Call struct {
	Method, Endpoint, Path string
	Header                 http.Header
	Body                   []byte
	// AnswerSize is how many bytes of the answer are read.
	AnswerSize int
}

// Do makes a call that is safe to repeat, and returns the answer if its status is 200.
func (c *Client) Do(ctx context.Context, call Call) (answer []byte, err error) {
	x := getting(call.Endpoint, call.Path, func(body io.Reader) error {
		answer = make([]byte, call.AnswerSize)
		_, err := io.ReadFull(body, answer)
		return err
	})
	x.method, x.header = call.Method, call.Header
	if len(call.Body) > 0 {
		x.send, x.length = func() io.Reader { return bytes.NewReader(call.Body) }, int64(len(call.Body))
	}
	err = c.do(ctx, x)
	return answer, err
}

// Get is Do for the first size bytes at a path.
func (c *Client) Get(ctx context.Context, endpoint, path string, size int) ([]byte, error) {
	return c.Do(ctx, Call{Method: http.MethodGet, Endpoint: endpoint, Path: path, AnswerSize: size})
}
