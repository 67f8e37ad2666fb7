package devnet

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
)

const manifestVersion = 1

// Manifest is devnet.json, which is in the home only while the devnet is ready.
type Manifest struct {
	Version int    `json:"version"`
	ChainID string `json:"chain_id"`
	// PID is that of the process that runs the devnet.
	PID int `json:"pid"`
	// RPC, GRPC and REST are the first validator's.
	RPC  string `json:"rpc"`
	GRPC string `json:"grpc"`
	REST string `json:"rest"`
	// Aggregator and AggregatorToken are empty if the devnet has none.
	Aggregator      string `json:"aggregator"`
	AggregatorToken string `json:"aggregator_token"`
	// GatewayToken lets its bearer store files through the gateway.
	Gateway      string `json:"gateway"`
	GatewayToken string `json:"gateway_token"`
	// S3 and its keys are empty if the devnet has no S3 worker.
	S3          string `json:"s3"`
	S3AccessKey string `json:"s3_access_key"`
	S3SecretKey string `json:"s3_secret_key"`
	// AltDA is empty if the devnet has no Alt-DA server.
	AltDA     string    `json:"alt_da"`
	Processes []Process `json:"processes"`
}

// Process is a node or worker as the devnet started it.
type Process struct {
	Role string `json:"role"`
	Name string `json:"name"`
	PID  int    `json:"pid"`
	Home string `json:"home"`
	// Address is the account that it acts for.
	Address string `json:"address"`
	// Endpoint is a validator's RPC address, or a worker's HTTP address.
	Endpoint string `json:"endpoint"`
	Log      string `json:"log"`
	// Command starts it again, from any directory.
	Command []string `json:"command"`
}

func manifestPath(home string) string { return filepath.Join(home, "devnet.json") }

// ReadManifest reads a home's devnet.json. Its error matches fs.ErrNotExist if
// no devnet is ready there.
func ReadManifest(home string) (Manifest, error) {
	var m Manifest
	data, err := os.ReadFile(manifestPath(home))
	if err != nil {
		return m, err
	}
	if err := json.Unmarshal(data, &m); err != nil {
		return m, fmt.Errorf("%s: %w", manifestPath(home), err)
	}
	return m, nil
}

func (n *network) manifest() Manifest {
	entry := n.plan.entry()
	m := Manifest{
		Version: manifestVersion, ChainID: n.plan.ChainID, PID: os.Getpid(),
		RPC: entry.url(portRPC), GRPC: entry.hostPort(portGRPC), REST: entry.url(portREST),
	}
	m.Aggregator, m.AggregatorToken = n.plan.aggregatorAccess(filepath.Join(n.home, folder))
	m.Gateway, m.GatewayToken = n.plan.gatewayAccess(filepath.Join(n.home, folder))
	m.S3, m.S3AccessKey, m.S3SecretKey = n.plan.s3Access(filepath.Join(n.home, folder))
	for _, server := range n.plan.withRole(altDARole.name) {
		m.AltDA = server.url(portHTTP)
	}
	for _, c := range n.children {
		m.Processes = append(m.Processes, c.Process)
	}
	return m
}
