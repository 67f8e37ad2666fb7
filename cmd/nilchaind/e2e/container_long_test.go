//go:build long && linux

package e2e

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// TestContainerIsUsableFromItsHost follows docs/guide/devnet.md without Docker. It runs the image's default
// command in a network namespace, and forwards the image's ports to it as "docker run -p" does.
func TestContainerIsUsableFromItsHost(t *testing.T) {
	if !isolate(t) {
		return
	}
	command, firstPort, lastPort := readDockerfile(t)
	require.Equal(t, "devnet", command[0])
	container := newHost(t, "container", 2)
	for port := firstPort; port <= lastPort; port++ {
		publish(t, container.ip, strconv.Itoa(port))
	}
	n := container.devnet(command[1:]...)
	for _, p := range n.Processes {
		if p.Role != "validator" {
			n.waitFor(p.Name+" answers the host", func() bool { return n.healthy(p.Endpoint) })
		}
	}
	require.Equal(t, http.StatusOK, n.fetch("GET", n.REST+"/cosmos/base/node/v1beta1/config", nil).status)

	outside := *n
	outside.cli = newCLI(t)
	shell(t, "", `mkdir "$2" && tar -C "$1" -c config keyring-test | tar -C "$2" -x`, container.home, outside.home)
	outside.ok("query", "nilstore", "params", "--grpc-addr", n.GRPC, "--grpc-insecure")
	keepFile(&outside, "file", 1<<20).requireReadable()

	// The flag lasts for one run.
	n.stop()
	run, err := container.launchDevnet(container.logOf("devnet"), nil)
	require.NoError(t, err)
	defer run.stop()
	for port := firstPort; port <= lastPort; port++ {
		_, err := net.Dial("tcp", net.JoinHostPort(container.ip, strconv.Itoa(port)))
		require.ErrorContains(t, err, "connection refused", port)
	}
}

func readDockerfile(t *testing.T) (command []string, firstPort, lastPort int) {
	text, err := os.ReadFile("../../../Dockerfile")
	require.NoError(t, err)
	found := regexp.MustCompile(`(?ms)^EXPOSE (\d+)-(\d+)$.*^CMD (\[.*\])$`).FindSubmatch(text)
	require.NotNil(t, found)
	require.NoError(t, json.Unmarshal(found[1], &firstPort))
	require.NoError(t, json.Unmarshal(found[2], &lastPort))
	require.NoError(t, json.Unmarshal(found[3], &command))
	return command, firstPort, lastPort
}

// publish forwards a loopback port to the same port at another address, until the test ends.
func publish(t *testing.T, ip, port string) {
	listener, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", port))
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	forward := func(near net.Conn) {
		defer near.Close()
		far, err := net.Dial("tcp", net.JoinHostPort(ip, port))
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(far, near)
			far.Close()
		}()
		_, _ = io.Copy(near, far)
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go forward(near)
		}
	}()
}
