package aggregate

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	proofVersion = 1
	// proofHeaderSize covers the version and the number of data segments.
	proofHeaderSize = 1 + 2
	// memberHeaderSize covers the entry number, offset, span and file size.
	memberHeaderSize = 4 + 3*8
)

// Bytes returns the proof's one encoding, at most MaxProofBytes long.
func (p *Proof) Bytes() []byte {
	data := append(make([]byte, 0, p.encodedSize()), proofVersion)
	data = binary.LittleEndian.AppendUint16(data, uint16(len(p.members)))
	for _, m := range p.members {
		data = binary.LittleEndian.AppendUint32(data, m.number)
		data = binary.LittleEndian.AppendUint64(data, m.offset)
		data = binary.LittleEndian.AppendUint64(data, m.span)
		data = binary.LittleEndian.AppendUint64(data, m.fileSize)
		data = appendNodes(data, m.subtrees)
	}
	return appendNodes(data, p.siblings)
}

func (p *Proof) encodedSize() int {
	size := proofHeaderSize + len(p.siblings)*piece.NodeSize
	for _, m := range p.members {
		size += memberHeaderSize + len(m.subtrees)*piece.NodeSize
	}
	return size
}

// ParseProof reads what Bytes writes, or returns ErrInvalidProof. It hashes
// nothing and keeps no reference to data.
func ParseProof(data []byte) (*Proof, error) {
	p, err := parseProof(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidProof, err)
	}
	return p, nil
}

var errCutShort = errors.New("it is cut short")

func parseProof(data []byte) (*Proof, error) {
	switch {
	case len(data) > MaxProofBytes:
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(data), MaxProofBytes)
	case len(data) < proofHeaderSize:
		return nil, errCutShort
	case data[0] != proofVersion:
		return nil, fmt.Errorf("its version is %d, not %d", data[0], proofVersion)
	}
	count := int(binary.LittleEndian.Uint16(data[1:]))
	if count == 0 || count > MaxSegments {
		return nil, fmt.Errorf("it has %d data segments, not 1 to %d", count, MaxSegments)
	}
	data = data[proofHeaderSize:]
	p := &Proof{members: make([]member, 0, min(count, len(data)/memberHeaderSize))}
	for i := range count {
		m, rest, err := parseMember(data)
		if err != nil {
			return nil, fmt.Errorf("data segment %d: %w", i, err)
		}
		if i > 0 && m.number <= p.members[i-1].number {
			return nil, fmt.Errorf("data segment %d is out of the index's order", i)
		}
		p.members, data = append(p.members, m), rest
	}
	var err error
	p.siblings, _, err = parseNodes(data, (len(data)+piece.NodeSize-1)/piece.NodeSize)
	return p, err
}

func parseMember(data []byte) (m member, rest []byte, err error) {
	if len(data) < memberHeaderSize {
		return m, nil, errCutShort
	}
	m = member{
		number:   binary.LittleEndian.Uint32(data),
		offset:   binary.LittleEndian.Uint64(data[4:]),
		span:     binary.LittleEndian.Uint64(data[12:]),
		fileSize: binary.LittleEndian.Uint64(data[20:]),
	}
	_, count, err := Entry{Offset: m.offset, Size: m.span}.subtrees()
	if err != nil {
		return m, nil, err
	}
	m.subtrees, rest, err = parseNodes(data[memberHeaderSize:], int(count))
	return m, rest, err
}

func parseNodes(data []byte, count int) (nodes []piece.Node, rest []byte, err error) {
	if len(data) < count*piece.NodeSize {
		return nil, nil, errCutShort
	}
	nodes = make([]piece.Node, count)
	for i := range nodes {
		data = data[copy(nodes[i][:], data):]
		if nodes[i][piece.NodeSize-1] > chunkMask {
			return nil, nil, errors.New("a node has more than 254 bits")
		}
	}
	return nodes, data, nil
}

func appendNodes(data []byte, nodes []piece.Node) []byte {
	for i := range nodes {
		data = append(data, nodes[i][:]...)
	}
	return data
}
