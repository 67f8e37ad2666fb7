package client_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/cosmos/cosmos-sdk/crypto/keyring"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/devnet"
)

// This stores a sentence on a running "nilchaind devnet", and reads a word of it back.
func Example() {
	ctx, home := context.Background(), os.ExpandEnv("$HOME/.nilchain")
	network, err := devnet.ReadManifest(home)
	if err != nil {
		log.Fatal(err)
	}
	keys, err := keyring.New(app.Name, keyring.BackendTest, home, nil, app.NewEncoding().Codec)
	if err != nil {
		log.Fatal(err)
	}
	if err := storeAndRead(ctx, network.RPC, chain.SignerConfig{Keyring: keys, KeyName: "devnet"}, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func storeAndRead(ctx context.Context, rpc string, key chain.SignerConfig, w io.Writer) error {
	node, err := chain.Dial(ctx, rpc)
	if err != nil {
		return err
	}
	defer node.Close()
	signer, err := node.NewSigner(key)
	if err != nil {
		return err
	}
	c := client.New(node, client.Config{AllowPrivate: true})
	defer c.Close()

	text := strings.NewReader("any eight of twelve will do")
	stored, err := c.Put(ctx, signer, text, text.Size(), client.PutOptions{Term: 24 * time.Hour})
	if err != nil {
		return err
	}
	fmt.Fprintln(w, "the deal is", stored.Deal.Status.Word())

	file, err := c.Open(ctx, stored.CID.Name())
	if err != nil {
		return err
	}
	word := file.NewReader(ctx, 4, 5, client.MinReadAhead)
	defer word.Close()
	_, err = io.Copy(w, word)
	return err
}
