package api

import (
	"encoding/xml"
	"net/http"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// setting is one of a bucket's documents in XML, which only its owner or its policy lets anyone read or change.
type setting[T any] struct {
	root string
	// action follows Get or Put in a policy.
	action access.Action
	// absent is the code for a bucket that has none.
	absent string
	// read returns nil for that. write checks the document, which is nil to remove it.
	read  func(*bucket) *T
	write func(*bucket, *T) error
}

func (s setting[T]) get(r *request) error {
	var document *T
	if err := r.view(func(_ *vault.Tx, b *bucket) error {
		document = s.read(b)
		return r.mayInBucket(b, "", "Get"+s.action, access.OwnerOnly)
	}); err != nil {
		return err
	}
	if document == nil {
		return s3error.Missing(s.absent, "The bucket has no %s.", s.root)
	}
	return answer(r, s.root, document)
}

func (s setting[T]) put(r *request) error {
	if err := r.view(func(_ *vault.Tx, b *bucket) error { return r.mayInBucket(b, "", "Put"+s.action, access.OwnerOnly) }); err != nil {
		return err
	}
	document, err := readXML[T](r, maxSettingBytes)
	if err != nil {
		return err
	}
	return s.change(r, &document)
}

func (s setting[T]) remove(r *request) error { return s.change(r, nil) }

func (s setting[T]) change(r *request, document *T) error {
	if err := r.update(func(tx *vault.Tx, b *bucket) error {
		err := r.mayInBucket(b, "", "Put"+s.action, access.OwnerOnly)
		if err == nil {
			err = s.write(b, document)
		}
		buckets.Set(tx, b.Name, *b)
		return err
	}); err != nil {
		return err
	}
	return r.done()
}

type versioningConfig struct {
	XMLName   xml.Name   `xml:"VersioningConfiguration"`
	Status    versioning `xml:",omitempty"`
	MfaDelete string     `xml:",omitempty"`
}

var versioningSetting = setting[versioningConfig]{
	root: "VersioningConfiguration", action: "BucketVersioning",
	read: func(b *bucket) *versioningConfig { return &versioningConfig{Status: b.Versioning} },
	write: func(b *bucket, c *versioningConfig) error {
		switch {
		case c.MfaDelete == "Enabled":
			return s3error.Unsupported("MFA delete")
		case c.Status != versioned && c.Status != suspended:
			return s3error.XML("The status of versioning is Enabled or Suspended.")
		case c.Status == suspended && b.Lock != nil:
			return s3error.New(http.StatusConflict, "InvalidBucketState", "Versioning cannot be suspended in a bucket with object lock.")
		}
		b.Versioning = c.Status
		return nil
	},
}

// encryptionConfig changes only what the answers say, as everything is encrypted with AES-256.
type encryptionConfig struct {
	XMLName xml.Name `xml:"ServerSideEncryptionConfiguration" json:"-"`
	Rule    struct {
		ApplyServerSideEncryptionByDefault struct {
			SSEAlgorithm   string
			KMSMasterKeyID string `xml:",omitempty" json:"-"`
		}
	}
}

const aes256 = "AES256"

func checkEncryption(algorithm string) error {
	switch algorithm {
	case aes256:
		return nil
	case "aws:kms", "aws:kms:dsse", "aws:fsx":
		return s3error.Unsupported("encryption with " + algorithm)
	}
	return s3error.Argument("%.40q is not a kind of encryption.", algorithm)
}

var encryptionSetting = setting[encryptionConfig]{
	root: "ServerSideEncryptionConfiguration", action: "EncryptionConfiguration", absent: "ServerSideEncryptionConfigurationNotFoundError",
	read: func(b *bucket) *encryptionConfig { return b.Encryption },
	write: func(b *bucket, c *encryptionConfig) error {
		if b.Encryption = c; c == nil {
			return nil
		}
		if c.Rule.ApplyServerSideEncryptionByDefault.KMSMasterKeyID != "" {
			return s3error.Unsupported("KMS keys")
		}
		return checkEncryption(c.Rule.ApplyServerSideEncryptionByDefault.SSEAlgorithm)
	},
}
