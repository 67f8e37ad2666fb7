// Package textfile reads small files that people edit, however their editor
// saved them.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Read returns a file of up to 16 MiB as UTF-8 with Unix line ends. A byte-order
// mark is dropped; if it marks UTF-16, the text is converted.
func Read(path string) ([]byte, error) { return ReadAtMost(path, 16) }

// ReadAtMost is Read with another limit.
func ReadAtMost(path string, mebibytes int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return Decode(file, path, mebibytes)
}

// Decode is ReadAtMost for a file that is open. The path is for errors.
func Decode(file io.Reader, path string, mebibytes int) ([]byte, error) {
	maxSize := mebibytes << 20
	text, err := io.ReadAll(
		io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), int64(maxSize)+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, mebibytes)
	}
	text = []byte(lineEnds.Replace(string(text)))
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("%s, line %d: this is not UTF-8 text: save it as UTF-8", path, number)
		}
	}
	return text, nil
}
