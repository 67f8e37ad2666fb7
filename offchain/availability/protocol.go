package availability

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

const (
	backingsPath = "/v1/backings"
	payloadRoute = "/v1/candidates/{id}/payload"
	pieceRoute   = "/v1/candidates/{id}/pieces/{member}"

	// A request for backing carries, in base64, the terms as protobuf, the submitter's public key
	// and its signature of uploadBytes.
	termsHeader     = "Nilchain-Terms"
	keyHeader       = "Nilchain-Key"
	signatureHeader = "Nilchain-Signature"

	signatureSize = 64
)

func payloadPath(id uint64) string { return fmt.Sprintf("/v1/candidates/%d/payload", id) }

func piecePath(id uint64, member int) string {
	return fmt.Sprintf("/v1/candidates/%d/pieces/%d", id, member)
}

// uploadBytes is what a submitter signs, so that a backer knows whose quota an upload uses.
func uploadBytes(digest []byte) []byte { return slices.Concat([]byte("nilchain/upload/v1"), digest) }

func uploadHeader(terms types.Terms, key, signature []byte) (http.Header, error) {
	encoded, err := terms.Marshal()
	text := base64.StdEncoding.EncodeToString
	return http.Header{termsHeader: {text(encoded)}, keyHeader: {text(key)}, signatureHeader: {text(signature)}}, err
}

// parseUpload returns valid terms that their submitter has signed.
func parseUpload(header http.Header, chainID string) (terms types.Terms, _ error) {
	var fields [3][]byte
	for i, name := range []string{termsHeader, keyHeader, signatureHeader} {
		var err error
		if fields[i], err = base64.StdEncoding.DecodeString(header.Get(name)); err != nil || len(fields[i]) == 0 {
			return terms, transfer.Errorf(transfer.CodeBadRequest, "%s is missing or is not base64", name)
		}
	}
	if terms.Unmarshal(fields[0]) != nil {
		return terms, transfer.Errorf(transfer.CodeBadRequest, "%s does not hold terms", termsHeader)
	}
	if err := terms.Validate(); err != nil {
		return terms, transfer.Errorf(transfer.CodeBadRequest, "%s", err.Error())
	}
	key := &secp256k1.PubKey{Key: fields[1]}
	if len(key.Key) != secp256k1.PubKeySize || sdk.AccAddress(key.Address()).String() != terms.Submitter ||
		!key.VerifySignature(uploadBytes(terms.Digest(chainID)), fields[2]) {
		return terms, transfer.Errorf(transfer.CodeNotAssigned,
			"the submitter has not signed these terms for chain %s", chainID)
	}
	return terms, nil
}
