package chain

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
)

// endpoint is where a node listens.
type endpoint struct {
	// address is as it was given, and name is the same without any password.
	address, name string
	// url has the scheme http or https.
	url *url.URL
	// socket is the path of a Unix socket, if the node is behind one.
	socket string
}

func parseEndpoint(address string) (endpoint, error) {
	address = strings.TrimSpace(address)
	if socket, ok := strings.CutPrefix(address, "unix://"); ok && socket != "" {
		return endpoint{
				address: address, name: address, url: &url.URL{Scheme: "http", Host: "localhost"}, socket: socket,
			},
			nil
	}
	full := address
	if !strings.Contains(full, "://") {
		full = "tcp://" + full
	}
	u, err := url.Parse(full)
	if err != nil || u.Hostname() == "" || u.Scheme != "tcp" && u.Scheme != "http" && u.Scheme != "https" {
		return endpoint{}, fmt.Errorf("the node's address %.100q must look like tcp://127.0.0.1:26657", address)
	}
	u.Path = strings.TrimSuffix(u.Path, "/")
	name := u.Redacted()
	if u.Scheme == "tcp" {
		u.Scheme = "http"
	}
	return endpoint{address: address, name: name, url: u}, nil
}

func (e endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if e.socket != "" {
		network, address = "unix", e.socket
	}
	return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
}

func (e endpoint) proxy(req *http.Request) (*url.URL, error) {
	if e.socket != "" {
		return nil, nil
	}
	return http.ProxyFromEnvironment(req)
}
