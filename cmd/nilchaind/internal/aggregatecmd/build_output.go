package aggregatecmd

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const copyBuffer = 1 << 20

// built is an aggregate and the files that it is made of.
type built struct {
	aggregate *aggregate.Aggregate
	sources   []folder.Source
	digests   []aggregate.Digest
	fileOf    []int // each argument's number in the aggregate
}

// selectFiles takes each distinct file once, or all of them.
func selectFiles(sources []folder.Source, all bool) *built {
	b := new(built)
	numbers := map[piece.CID]int{}
	for _, source := range sources {
		cid := source.Digest.CID
		if _, seen := numbers[cid]; all || !seen {
			numbers[cid] = len(b.sources)
			b.sources, b.digests = append(b.sources, source), append(b.digests, source.Digest)
		}
		b.fileOf = append(b.fileOf, numbers[cid])
	}
	return b
}

func (b *built) write(ctx context.Context, root *os.Root, names []string, receipts bool) (listing, error) {
	if err := b.writeDeal(ctx, root); err != nil {
		return listing{}, err
	}
	result := newListing(b.aggregate.CID(), b.aggregate.Layout())
	for i, file := range b.fileOf {
		segment := newListed(names[i], b.digests[file].CID, b.aggregate.Entry(file))
		if receipts {
			segment.Receipt = fmt.Sprintf("%s/%06d.json", receiptsDir, i)
			if err := b.writeReceipt(ctx, root, segment.Receipt, file); err != nil {
				return listing{}, err
			}
		}
		result.Segments = append(result.Segments, segment)
	}
	return result, writeJSON(root, listingFile, result)
}

// writeDeal leaves runs of zeros as holes in the file.
func (b *built) writeDeal(ctx context.Context, root *os.Root) (err error) {
	deal := b.aggregate.Reader(func(file int, p []byte, offset uint64) error {
		_, err := b.sources[file].ReadAt(p, int64(offset))
		return err
	})
	out, err := root.Create(dealFile)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	buffer, zeros := make([]byte, copyBuffer), make([]byte, copyBuffer)
	for offset := int64(0); offset < deal.Size(); offset += copyBuffer {
		if err := ctx.Err(); err != nil {
			return err
		}
		data := buffer[:min(copyBuffer, deal.Size()-offset)]
		if _, err := io.ReadFull(deal, data); err != nil {
			return err
		}
		if bytes.HasPrefix(zeros, data) {
			continue
		}
		if _, err := out.WriteAt(data, offset); err != nil {
			return err
		}
	}
	return out.Truncate(deal.Size())
}

func (b *built) writeReceipt(ctx context.Context, root *os.Root, path string, file int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	receipt, err := folder.NewReceipt(b.aggregate, file, 0)
	if err != nil {
		return err
	}
	if err := root.MkdirAll(receiptsDir, fs.ModePerm); err != nil {
		return err
	}
	return writeJSON(root, path, receipt)
}

func writeJSON[T listing | folder.Receipt](root *os.Root, path string, value T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return root.WriteFile(path, append(data, '\n'), 0o666)
}
