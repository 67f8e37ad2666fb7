// Probe uses a simulated disk through the standard library, and the real folder that it is given beside it.
package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/offchain/internal/sim/disk"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func expect(ok bool, what string) {
	if !ok {
		panic(what)
	}
}

func main() {
	d := disk.New(rand.New(rand.NewPCG(1, 2))).Mount("d", 1<<20)
	useFolders(d.Path() + "/x/y")
	real := filepath.Join(os.Args[1], "f")
	check(os.WriteFile(real, []byte("real"), 0o600))
	f := must(os.Create(d.Path() + "/copy"))
	must(io.Copy(f, must(os.Open(real))))
	for depth := range 400 {
		readAtDepth(f, depth)
		readAtDepth(must(os.Open(real)), depth)
	}

	var stat unix.Statfs_t
	check(unix.Statfs(d.Path(), &stat))
	expect(int64(stat.Bavail)*stat.Bsize == 1<<20-d.Used(), "statfs is wrong")
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	check(unix.FcntlFlock(f.Fd(), unix.F_SETLK, &lock))
	expect(unix.FcntlFlock(must(os.Open(f.Name())).Fd(), unix.F_SETLK, &lock) == unix.EAGAIN, "locked twice")
	n, err := f.Write(make([]byte, 2<<20))
	expect(n == 1<<20-len("real") && errors.Is(err, syscall.ENOSPC), "the disk did not fill")
	d.Cut()
	expect(errors.Is(f.Sync(), syscall.EIO), "the cut was not seen")
	check(f.Close())
	cutAfterAtomicWrites()
	fmt.Println("ok")
}

// cutAfterAtomicWrites holds package atomicfile to its promise, and shows that package os makes none.
func cutAfterAtomicWrites() {
	system := disk.New(rand.New(rand.NewPCG(3, 4)))
	lost := func(name string, mkdirAll func(string, fs.FileMode) error) (count int) {
		for i := range 20 {
			d := system.Mount(fmt.Sprint(name, i), 1<<20)
			path := d.Path() + "/a/b/key"
			check(mkdirAll(filepath.Dir(path), 0o700))
			check(atomicfile.Write(path, []byte("secret"), 0o600))
			d.Cut()
			d.PowerOn()
			if content, _ := os.ReadFile(path); string(content) != "secret" {
				count++
			}
		}
		return count
	}
	expect(lost("plain", os.MkdirAll) > 0, "no folder that was not synced is lost")
	expect(lost("synced", atomicfile.MkdirAll) == 0, "a synced file is lost")
}

func useFolders(dir string) {
	files := fstest.MapFS{"a/b/c": {Data: []byte("deep")}, "link": {Data: []byte("a/b/c"), Mode: fs.ModeSymlink}}
	check(os.CopyFS(dir, files))
	root := must(os.OpenRoot(dir))
	check(root.WriteFile("next", []byte("new"), 0o600))
	check(root.Rename("next", "a/f"))
	check(fstest.TestFS(root.FS(), "a/b/c", "a/f", "link"))
	expect(must(filepath.EvalSymlinks(dir+"/link")) == dir+"/a/b/c", "the link leads elsewhere")
	then := time.Unix(1e9, 5)
	check(os.Chtimes(dir+"/link", time.Time{}, then))
	expect(must(os.Stat(dir+"/a/b/c")).ModTime().Equal(then), "the time was not set")
	check(root.Close())
	check(os.RemoveAll(filepath.Dir(dir)))
	_, err := os.Stat(dir)
	expect(errors.Is(err, fs.ErrNotExist), "the folder is still there")
}

// readAtDepth reads into the stack of a new goroutine. At some depths, the stack moves during the call.
func readAtDepth(f *os.File, depth int) {
	done := make(chan bool)
	go func() { done <- descend(int(f.Fd()), depth) }()
	expect(<-done, "a read into the stack went astray")
}

func descend(fd, depth int) bool {
	if depth > 0 {
		return descend(fd, depth-1)
	}
	var buffer [4]byte
	must(syscall.Pread(fd, buffer[:], 0))
	return string(buffer[:]) == "real"
}
