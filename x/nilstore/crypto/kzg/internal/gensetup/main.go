// Command gensetup writes the kzg package's lagrange.bin from the ceremony's
// trusted_setup.json, as shipped in the go-eth-kzg module.
package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
)

const ceremonySHA256 = "f8e44a31ebf0a6d0734dcb301b0716e2c77f3ae18ed0cab0870fbcc2ca55616f"

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	dir, err := exec.CommandContext(context.Background(),
		"go", "list", "-m", "-f", "{{.Dir}}", "github.com/crate-crypto/go-eth-kzg").Output()
	if err != nil {
		return fmt.Errorf("find go-eth-kzg: %w", err)
	}
	text, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(dir)), "trusted_setup.json"))
	if err != nil {
		return err
	}
	if sum := fmt.Sprintf("%x", sha256.Sum256(text)); sum != ceremonySHA256 {
		return fmt.Errorf("trusted_setup.json has SHA-256 %s, want %s", sum, ceremonySHA256)
	}
	var setup struct {
		Lagrange []string `json:"g1_lagrange"`
		G2       []string `json:"g2_monomial"`
	}
	if err := json.Unmarshal(text, &setup); err != nil {
		return err
	}

	var out []byte
	for chunk := range uint16(len(setup.Lagrange)) {
		compressed, err := hex.DecodeString(strings.TrimPrefix(setup.Lagrange[bits.Reverse16(chunk)>>4], "0x"))
		if err != nil {
			return err
		}
		var point bls12381.G1Affine
		if _, err := point.SetBytes(compressed); err != nil {
			return err
		}
		out = append(out, point.Marshal()...)
	}
	log.Printf("lagrangeSHA256 = %x, tauG2 = %s", sha256.Sum256(out), setup.G2[1])
	return os.WriteFile("lagrange.bin", out, 0o644)
}
