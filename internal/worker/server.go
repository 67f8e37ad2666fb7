package worker

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"
)

// ServerConfig is the settings of a worker's HTTP server, to embed in its Config.
type ServerConfig struct {
	Listen         string   `toml:"listen" doc:"The host and port to serve on. To be reached from other machines, use a host such as 0.0.0.0."`
	MetricsListen  string   `toml:"metrics-listen" doc:"A separate host and port for /metrics, without TLS. If empty, metrics are served with everything else."`
	TLSCert        string   `toml:"tls-cert" doc:"A PEM certificate chain, to serve HTTPS. It is read again when it changes."`
	TLSKey         string   `toml:"tls-key" doc:"The PEM key of that certificate."`
	MaxConnections int      `toml:"max-connections" doc:"The most open connections. One remote address gets at most a quarter."`
	RequestTimeout Duration `toml:"request-timeout" doc:"The time allowed for a request and its answer."`
}

// DefaultServerConfig serves plain HTTP on a loopback port.
func DefaultServerConfig(port int) ServerConfig {
	return ServerConfig{
		Listen: "127.0.0.1:" + strconv.Itoa(port), MaxConnections: 2048, RequestTimeout: Duration(2 * time.Minute),
	}
}

// Validate names a setting that is out of range.
func (c ServerConfig) Validate() error {
	switch {
	case !isHostPort(c.Listen):
		return fmt.Errorf("listen is %.64q; it must look like 127.0.0.1:8080", c.Listen)
	case c.MetricsListen != "" && !isHostPort(c.MetricsListen):
		return fmt.Errorf("metrics-listen is %.64q; it must look like 127.0.0.1:9090", c.MetricsListen)
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("tls-cert and tls-key must be set together")
	case c.MaxConnections < 4:
		return fmt.Errorf("max-connections is %d; it must be at least 4", c.MaxConnections)
	case c.RequestTimeout < Duration(time.Second):
		return fmt.Errorf("request-timeout is %s; it must be at least 1s", c.RequestTimeout)
	}
	return nil
}

func isHostPort(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}
