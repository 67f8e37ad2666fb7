//go:build long

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// throughProxy has three clients use a bucket that demands TLS.
const throughProxy = `
	aws s3 mb s3://tls
	aws s3api put-bucket-policy --bucket tls --policy '{"Statement": {"Effect": "Deny", "Principal": "*",
		"Action": "s3:*", "Resource": ["arn:aws:s3:::tls", "arn:aws:s3:::tls/*"],
		"Condition": {"Bool": {"aws:SecureTransport": "false"}}}}'
	(ENDPOINT=$DIRECT aws s3 ls s3://tls 2>&1) | grep AccessDenied
	aws s3 sync --metadata snake_case=kept in s3://tls
	aws s3api head-object --bucket tls --key large | grep snake_case
	curl -fsS "$(aws s3 presign 's3://tls/day=1/a(1).txt')" | cmp - 'in/day=1/a(1).txt'
	change
	rclone sync --ca-cert "$SSL_CERT_FILE" in nil:tls
	rclone check --ca-cert "$SSL_CERT_FILE" --download in nil:tls
	aws s3 rb --force s3://tls
	libcloud put tls
	libcloud get tls`

func TestS3ClientsBehindNginx(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	n.kill(s3Worker)
	n.restart(s3Worker, "--trusted-proxies", "127.0.0.1")
	page, err := os.ReadFile("../../../docs/guide/s3.md")
	require.NoError(t, err)
	documented := regexp.MustCompile("(?s)```nginx\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, documented)
	server := strings.Replace(string(documented[1]), "http://127.0.0.1:26692", n.S3, 1)

	for name, edits := range map[string]*strings.Replacer{
		"as documented": strings.NewReplacer(),
		// With a path in proxy_pass, nginx decodes the request's and encodes it in its own way.
		"rewriting and buffering": strings.NewReplacer(n.S3, n.S3+"/", "buffering off", "buffering on"),
	} {
		t.Run(name, func(t *testing.T) {
			endpoint, certificate := n.startNginx(t, edits.Replace(server))
			env := []string{"ENDPOINT=" + endpoint, "DIRECT=" + n.S3}
			for _, variable := range []string{"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"} {
				env = append(env, variable+"="+certificate)
			}
			n.runS3Script(t, throughProxy, env...)
		})
	}
}

// startNginx gives a server block a free port and a certificate, and returns its URL and that certificate's path.
func (n *network) startNginx(t *testing.T, server string) (url, certificate string) {
	dir, address := t.TempDir(), fmt.Sprint("127.0.0.1:", freePorts(t))
	flags, _ := writeCertificate(t, dir, "127.0.0.1")
	server = strings.NewReplacer("listen 443", "listen "+address, "/etc/ssl/s3", dir).Replace(server)
	config := "daemon off; master_process off; pid nginx.pid; events {} http { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("%s_temp_path %[1]s;\n", kind)
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config+server+"}\n"), 0o600))

	program, err := exec.LookPath("nginx")
	if err != nil {
		// Debian has it outside an ordinary user's PATH.
		program = "/usr/sbin/nginx"
	}
	cmd := exec.CommandContext(t.Context(), program, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	ended := make(chan struct{})
	cmd.Stderr = t.Output()
	require.NoError(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(ended)
	}()
	t.Cleanup(func() { <-ended })
	n.waitFor("nginx listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil || !alive(cmd.Process.Pid)
	})
	require.True(t, alive(cmd.Process.Pid), "nginx has ended")
	return "https://" + address, flags[1]
}
