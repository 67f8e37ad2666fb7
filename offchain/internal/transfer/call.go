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
	x := exchange{method: call.Method, endpoint: call.Endpoint, path: call.Path, header: call.Header, status: http.StatusOK}
	if len(call.Body) > 0 {
		x.send, x.length = func() io.Reader { return bytes.NewReader(call.Body) }, int64(len(call.Body))
	}
	x.receive = func(body io.Reader) error {
		answer = make([]byte, call.AnswerSize)
		_, err := io.ReadFull(body, answer)
		return err
	}
	err = c.do(ctx, x)
	return answer, err
}
