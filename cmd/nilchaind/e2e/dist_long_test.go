//go:build long

package e2e

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// TestInstalledBinaries gets a binary in each way that the README offers, from the last commit, and
// runs it outside any checkout. The archives must be there from "make dist".
func TestInstalledBinaries(t *testing.T) {
	checkout, err := filepath.Abs(filepath.Join("..", "..", ".."))
	require.NoError(t, err)
	commit := shell(t, checkout, "git rev-parse HEAD")
	for name, script := range map[string]string{
		"archive": `(cd "$CHECKOUT/build/dist" && shasum -a 256 -c SHA256SUMS)
			tar -xzf "$CHECKOUT"/build/dist/nilchaind-*-"$(go env GOOS)-$(go env GOARCH)".tar.gz --strip-components 1`,
		"make install": `git clone -q "$CHECKOUT" clone && make -C clone install && rm -rf clone`,
		// A folder stands in for a module proxy. Nested modules are left out, as a proxy leaves them out.
		"go install": `module=github.com/nilchain/nilchain
			version=v0.0.0-$(TZ=UTC git -C "$CHECKOUT" log -1 --date=format-local:%Y%m%d%H%M%S --abbrev=12 --format=%cd-%h)
			at=$PWD/proxy/$module/@v && mkdir -p "$at"
			git -C "$CHECKOUT" archive --prefix "$module@$version/" -o "$at/$version.zip" HEAD . ':!offchain/msm/gen'
			git -C "$CHECKOUT" show HEAD:go.mod >"$at/$version.mod"
			echo "{\"Version\": \"$version\"}" >"$at/$version.info" && echo "$version" >"$at/list"
			GOPROXY=file://$PWD/proxy,$(go env GOPROXY) GONOSUMDB=$module go install -tags pebbledb "$module/cmd/nilchaind@$version"
			cache=$(go env GOMODCACHE) && chmod -R u+w "$cache/$module@$version"
			rm -rf proxy "$cache/$module@$version" "$cache/cache/download/$module"`,
	} {
		t.Run(name, func(t *testing.T) {
			dir, built := t.TempDir(), binary
			t.Setenv("CHECKOUT", checkout)
			t.Setenv("GOBIN", dir)
			t.Chdir(dir)
			shell(t, dir, script)
			binary = filepath.Join(dir, "nilchaind")
			defer func() { binary = built }()
			n := startDevnet(t)
			require.Contains(t, n.ok("version"), "commit "+commit[:12])
			keepFile(n, "file", 1<<20).requireReadable()
			require.Contains(t, string(n.fetch("GET", n.Gateway, nil).body), "<title>NilStore")
		})
	}
}
