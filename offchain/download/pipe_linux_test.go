package download

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func newPipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	t.Cleanup(func() { r.Close(); w.Close() })
	return r, w
}

func TestBytesThatLeftAPipeBySpliceStayAsTheyWere(t *testing.T) {
	want := make([]byte, 5*hugePage)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	r, w := newPipe(t)
	go func() {
		defer w.Close()
		quick, buffer := quickenPipe(w), make([]byte, 2*hugePage+1001)
		for part := range slices.Chunk(want, len(buffer)) {
			n, err := quick.Write(buffer[:copy(buffer, part)])
			assert.NoError(t, err)
			assert.Equal(t, len(part), n)
		}
	}()

	// The first bytes wait in a second pipe until all the others are read.
	heldR, heldW := newPipe(t)
	_, err := unix.Splice(int(r.Fd()), nil, int(heldW.Fd()), nil, 4096, 0)
	require.NoError(t, err)
	require.NoError(t, heldW.Close())
	rest, err := io.ReadAll(r)
	require.NoError(t, err)
	first, err := io.ReadAll(heldR)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, append(first, rest...)))
}

func TestAPipeThatIsClosedInMidWriteIsAnError(t *testing.T) {
	r, w := newPipe(t)
	go func() {
		_, _ = r.Read(make([]byte, 1))
		r.Close()
	}()
	n, err := quickenPipe(w).Write(make([]byte, 4*hugePage))
	require.ErrorIs(t, err, unix.EPIPE)
	require.Less(t, n, 4*hugePage)
}
