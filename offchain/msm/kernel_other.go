package msm

import "github.com/nilchain/nilchain/x/nilstore/crypto/kzg"

func fastest() kzg.Committer { return portableEngine() }
