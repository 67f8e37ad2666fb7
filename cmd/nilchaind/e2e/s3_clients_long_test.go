//go:build long

package e2e

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/stretchr/testify/require"
)

// Each script starts in a folder with the tree "in". It ends with the same in "out", which it has read back
// after "seal" has left nothing on the worker's disk.
var s3Clients = map[string]string{
	"aws": `
		aws s3 mb s3://aws
		aws s3 sync in s3://aws/tree
		change
		# An object's time has whole seconds, so a file written in the second of its upload looks newer.
		find in -type f -exec touch -t 202001010000 {} +
		aws s3 sync --delete in s3://aws/tree
		test -z "$(aws s3 sync --dryrun in s3://aws/tree)"
		seal
		aws s3 cp s3://aws/tree/large s3://aws/copy
		curl -fsS "$(aws s3 presign s3://aws/copy)" | cmp - in/large
		aws s3 sync s3://aws/tree out
		aws s3 rb --force s3://aws`,
	"rclone": `
		rclone sync --s3-upload-cutoff 8M in nil:rclone/tree
		change
		if rclone check in nil:rclone/tree; then exit 1; fi
		rclone sync in nil:rclone/tree
		seal
		rclone check in nil:rclone/tree
		rclone move nil:rclone/tree nil:rclone/moved
		rclone sync nil:rclone/moved out
		rclone purge nil:rclone`,
	"libcloud": `
		libcloud put libcloud
		change
		libcloud put libcloud
		seal
		libcloud get libcloud`,
	"restic": `
		export RESTIC_REPOSITORY="s3:$ENDPOINT/restic" RESTIC_PASSWORD=phrase
		restic init
		restic backup in
		change
		restic backup in
		restic forget --keep-last 1 --prune --max-unused 0
		seal
		restic check --read-data
		restic restore latest --target restored
		mv restored/in out`,
	"s3cmd": `
		s3cmd() { command s3cmd --no-ssl --host "${ENDPOINT#http://}" --host-bucket "${ENDPOINT#http://}" "$@"; }
		s3cmd mb s3://s3cmd
		s3cmd sync in/ s3://s3cmd/tree/
		change
		s3cmd sync --delete-removed in/ s3://s3cmd/tree/
		seal
		s3cmd setacl --acl-public s3://s3cmd/tree/large
		s3cmd info s3://s3cmd/tree/large
		curl -fsS "$ENDPOINT/s3cmd/tree/large" | cmp - in/large
		curl -fsS "$(s3cmd signurl s3://s3cmd/tree/new +60)" | cmp - in/new
		mkdir out
		s3cmd sync s3://s3cmd/tree/ out/
		s3cmd rb --recursive s3://s3cmd`,
}

const s3Prelude = `
	change() { rm in/gone; echo more >>'in/a b/ü+%&=?.txt'; echo new >in/new; }
	seal() { "$NILCHAIND" s3 flush --home "$WORKER"; }
	aws() { command aws --endpoint-url "$ENDPOINT" "$@"; }
	libcloud() {
		# Debian's package is for Debian's Python, which may not be the first in PATH.
		if python3 -c 'import libcloud' 2>/dev/null; then python=python3; else python=/usr/bin/python3; fi
		$python "$TESTDATA/s3_libcloud.py" "$@"
	}
	export RCLONE_CONFIG_NIL_TYPE=s3 RCLONE_CONFIG_NIL_PROVIDER=Other RCLONE_CONFIG_NIL_ENV_AUTH=true
	export RCLONE_CONFIG_NIL_ENDPOINT="$ENDPOINT" RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1
`

// runS3Script runs one in a new folder, with more variables in its environment.
func (n *network) runS3Script(t *testing.T, script string, env ...string) {
	c, dir := n.cli, t.TempDir()
	c.t = t
	files := map[string]int{"large": 20 << 20, "gone": 1 << 20, "empty": 0, "a b/ü+%&=?.txt": 10, "day=1/a(1).txt": 10}
	for i := range 60 {
		files[fmt.Sprint("many/", i%7, "/", i)] = 100 * i
	}
	for path, size := range files {
		from, _ := c.randomFile(filepath.Base(path), size)
		path = filepath.Join(dir, "in", path)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.Rename(from, path))
	}
	testdata, err := filepath.Abs("testdata")
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-exc", s3Prelude+script+"\ndiff -r in out")
	// No setting of the developer's reaches a client, and none looks for credentials elsewhere.
	cmd.Dir, cmd.Env = dir, append([]string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "LC_ALL=C.UTF-8", "TESTDATA=" + testdata,
		"NILCHAIND=" + binary, "WORKER=" + n.process(s3Worker).Home,
		"AWS_ACCESS_KEY_ID=" + n.S3AccessKey, "AWS_SECRET_ACCESS_KEY=" + n.S3SecretKey,
		"AWS_DEFAULT_REGION=" + s3Region, "AWS_EC2_METADATA_DISABLED=true",
	}, env...)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out[max(0, len(out)-3000):])
}

func TestS3Clients(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	for name, script := range s3Clients {
		t.Run(name, func(t *testing.T) { n.runS3Script(t, script, "ENDPOINT="+n.S3) })
	}

	// The SDK sends its checksums in trailers, but only over TLS.
	u := n.s3()
	flags, roots := writeCertificate(t, t.TempDir(), "127.0.0.1")
	n.kill(s3Worker)
	n.restart(s3Worker, flags...)
	u.web.TLSClientConfig = &tls.Config{RootCAs: roots}
	sdk := s3.New(s3.Options{
		BaseEndpoint: aws.String(strings.Replace(n.S3, "http", "https", 1)), Region: s3Region, HTTPClient: &http.Client{Transport: u.web},
		Credentials:                aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return u.keys, nil }),
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported, ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	})
	bucket, transfers := aws.String("sdk"), transfermanager.New(sdk)
	_, err := sdk.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: bucket})
	require.NoError(t, err)
	for name, size := range map[string]int{"whole": 100_000, "in parts": 20 << 20} {
		_, content := n.randomFile(name, size)
		_, err := transfers.UploadObject(t.Context(), &transfermanager.UploadObjectInput{Bucket: bucket, Key: &name, Body: bytes.NewReader(content)})
		require.NoError(t, err)
		u.ok("s3", "flush")
		got, err := sdk.GetObject(t.Context(), &s3.GetObjectInput{Bucket: bucket, Key: &name})
		require.NoError(t, err)
		require.NotEmpty(t, got.ChecksumType)
		read, err := io.ReadAll(got.Body)
		require.NoError(t, err)
		require.True(t, bytes.Equal(content, read))
	}
}
