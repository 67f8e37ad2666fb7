package staging

import (
	"bytes"
	"os"
)

// holeSize is the block of most file systems, and so the smallest hole.
const holeSize = 4096

var zeros [holeSize]byte

// Sparse appends to a file, and leaves holes where it is given blocks of zeros.
type Sparse struct {
	File *os.File
	// Size is where the next byte goes. The file has nothing beyond it.
	Size int64
}

// run returns the length of the blocks at the start of p that are all holes, or none of them.
func (s *Sparse) run(p []byte) (n int, hole bool) {
	for n < len(p) {
		block := p[n:min(len(p), n+holeSize-int((s.Size+int64(n))%holeSize))]
		zero := bytes.Equal(block, zeros[:len(block)])
		if n == 0 {
			hole = zero
		} else if zero != hole {
			break
		}
		n += len(block)
	}
	return n, hole
}

func (s *Sparse) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		n, hole := s.run(p[written:])
		if !hole {
			n, err = s.File.WriteAt(p[written:written+n], s.Size)
		} else if written+n == len(p) {
			err = s.File.Truncate(s.Size + int64(n))
		}
		written, s.Size = written+n, s.Size+int64(n)
	}
	return written, err
}
