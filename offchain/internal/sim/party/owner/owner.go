// Package owner plays somebody who stores files with the client.
package owner

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Owner is a stage.Party.
type Owner struct {
	stage   *stage.Stage
	machine *stage.Machine
	key     stage.Key
	orders  chan uint64
	stored  []stored
}

type stored struct {
	*client.Stored
	data []byte
}

// New gives an owner a machine and an account.
func New(s *stage.Stage, name string) *Owner {
	return &Owner{
		stage: s, machine: s.NewMachine(name), key: s.NewKey(name, 100_000*stage.NIL), orders: make(chan uint64, 8),
	}
}

// Start implements stage.Party.
func (o *Owner) Start() { o.machine.Serve(o.run) }

func (o *Owner) run(ctx context.Context) error {
	node, signer, err := o.stage.ChainConfig(o.machine).Connect(ctx, o.key, o.machine.Log)
	if err != nil {
		return err
	}
	defer node.Close()
	c := client.New(node, client.Config{AllowPrivate: true})
	defer c.Close()
	for {
		select {
		case <-ctx.Done():
			return nil
		case seed := <-o.orders:
			data := make([]byte, 1+plan.Random(seed).IntN(3*mdu.UserBytes))
			_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
			options := client.PutOptions{Term: time.Hour}
			result, err := c.Put(ctx, signer, bytes.NewReader(data), int64(len(data)), options)
			o.stage.Note("%s put %d bytes: %v", o.machine.Name, len(data), err)
			if err == nil && ctx.Err() == nil {
				o.stored = append(o.stored, stored{result, data})
			}
		}
	}
}

// Act implements stage.Party.
func (o *Owner) Act(seed uint64) {
	if len(o.orders) < cap(o.orders) && len(o.stored) < 6 {
		o.orders <- seed
	}
}

// Check implements stage.Party.
func (o *Owner) Check() {}

// Verify implements stage.Party.
func (o *Owner) Verify(ctx context.Context) error {
	node, err := o.stage.ChainConfig(o.machine).Dial(ctx)
	if err != nil {
		return err
	}
	c := client.New(node, client.Config{AllowPrivate: true})
	for _, file := range o.stored {
		var got bytes.Buffer
		if err := c.Get(ctx, file.CID.Name(), &got); err != nil && !o.stage.Custody.Exposed(file.Deal.Id) {
			return err
		} else if err == nil && !bytes.Equal(got.Bytes(), file.data) {
			return fmt.Errorf("%s has the wrong bytes", file.CID)
		}
	}
	return nil
}
