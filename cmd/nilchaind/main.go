// Command nilchaind is the NilStore node, storage provider and client.
package main

import (
	"context"
	"os"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/root"
)

func main() {
	os.Exit(root.Run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
