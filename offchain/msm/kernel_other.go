//go:build !amd64 || purego

package msm

import "github.com/nilchain/nilchain/x/nilstore/crypto/kzg"

func fastest() kzg.Committer { return portableEngine() }
