package availability_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/cosmos/cosmos-sdk/crypto/keyring"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
)

// This posts a rollup's batch to a running "nilchaind devnet", and reads it back by its root.
func Example() {
	keys, err := keyring.New(app.Name, keyring.BackendTest, os.ExpandEnv("$HOME/.nilchain"), nil, app.NewEncoding().Codec)
	if err != nil {
		log.Fatal(err)
	}
	key := chain.SignerConfig{Keyring: keys, KeyName: "devnet"}
	if err := postAndRead(context.Background(), "127.0.0.1:26600", key, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func postAndRead(ctx context.Context, rpc string, key chain.SignerConfig, w io.Writer) error {
	node, err := chain.Dial(ctx, rpc)
	if err != nil {
		return err
	}
	defer node.Close()
	da := availability.NewClient(node, availability.Options{AllowPrivate: true}) // a devnet is on loopback
	defer da.Close()

	submitter, err := da.NewSubmitter(key)
	if err != nil {
		return err
	}
	receipt, err := submitter.Submit(ctx, []byte("batch 1: alice pays bob"))
	if err != nil {
		return err
	}
	// The rollup publishes receipt.Root. Its other nodes need nothing else, not even a key.
	batch, err := da.Get(ctx, receipt.Root)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "%s\n", batch)
	return err
}
