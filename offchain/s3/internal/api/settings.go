package api

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// settingJob reads and changes a bucket's settings, with its ACL and its policy.
type settingJob struct{ call }

// setting is one of a bucket's documents in XML, which only its owner or its policy lets anyone read or change.
type setting[T any] struct {
	root string
	// getting and putting are a policy's actions. The second is also that of a removal.
	getting, putting access.Action
	// absent is the code for a bucket that has none.
	absent string
	// read returns nil for that. write checks the document, which is nil to remove it.
	read  func(*bucket) *T
	write func(*bucket, *T) error
	// header, if set, is a part of the setting that travels outside the document.
	header *settingHeader
}

type settingHeader struct {
	name string
	// values has those that are allowed, with the default first.
	values []string
	stored func(*bucket) *string
}

func (h *settingHeader) send(w *response, b *bucket) {
	if h != nil {
		w.set(h.name, cmp.Or(*h.stored(b), h.values[0]))
	}
}

func (h *settingHeader) store(r *request, b *bucket) error {
	if h == nil {
		return nil
	}
	value := r.Header.Get(h.name)
	if value != "" && !slices.Contains(h.values, value) {
		return s3error.Argument("%s must be one of %s.", h.name, strings.Join(h.values, ", "))
	}
	*h.stored(b) = value
	return nil
}

func (s setting[T]) get(j settingJob) error {
	b, err := j.store.readBucket(s.getting)
	if err != nil {
		return err
	}
	document := s.read(b)
	if document == nil {
		return s3error.Missing(s.absent, "The bucket has no %s.", s.root)
	}
	s.header.send(j.w, b)
	return answer(j.w, s.root, document)
}

func (s setting[T]) put(j settingJob) error {
	if _, err := j.store.readBucket(s.putting); err != nil {
		return err
	}
	document, err := readXML[T](j.request, s.root, maxSettingBytes)
	if err != nil {
		return err
	}
	return s.change(j, &document)
}

func (s setting[T]) remove(j settingJob) error { return s.change(j, nil) }

func (s setting[T]) change(j settingJob, document *T) error {
	return j.store.changeBucket(s.putting, func(_ *vault.Tx, b *bucket) error {
		err := cmp.Or(s.write(b, document), s.header.store(j.request, b))
		if err == nil && document != nil {
			s.header.send(j.w, b)
		}
		return err
	})
}

type versioningConfig struct {
	Status    versioning `s3:",omitempty"`
	MfaDelete string     `s3:",omitempty"`
}

var versioningSetting = setting[versioningConfig]{
	root:    "VersioningConfiguration",
	getting: access.GetBucketVersioning, putting: access.PutBucketVersioning,
	read: func(b *bucket) *versioningConfig { return &versioningConfig{b.Versioning, b.MFADelete} },
	write: func(b *bucket, c *versioningConfig) error {
		switch {
		case c.MfaDelete == "Enabled":
			return s3error.Unsupported("MFA delete")
		case c.MfaDelete != "" && c.MfaDelete != "Disabled":
			return s3error.XML("MfaDelete is Enabled or Disabled.")
		case c.Status != versioned && c.Status != suspended:
			return s3error.XML("The status of versioning is Enabled or Suspended.")
		case c.Status == suspended && b.Lock != nil:
			// Terraform looks for these words, and without them cannot destroy such a bucket.
			return s3error.New(http.StatusConflict, "InvalidBucketState",
				"An Object Lock configuration is present on this bucket, so the versioning state cannot be changed.")
		}
		b.Versioning, b.MFADelete = c.Status, cmp.Or(c.MfaDelete, b.MFADelete)
		return nil
	},
}

// encryptionConfig changes only what the answers say, as everything is encrypted with AES-256.
type encryptionConfig struct {
	Rule encryptionRule `s3:",required"`
}

type encryptionRule struct {
	ApplyServerSideEncryptionByDefault *struct {
		SSEAlgorithm   string `s3:",required"`
		KMSMasterKeyID string `s3:",omitempty" json:"-"`
	}
	// BucketKeyEnabled matters only to KMS, and a customer's key is refused whether it is blocked or not.
	BucketKeyEnabled       *bool                              `json:",omitempty"`
	BlockedEncryptionTypes *struct{ EncryptionType []string } `json:",omitempty"`
}

func (r encryptionRule) validate() error {
	chosen, blocked := r.ApplyServerSideEncryptionByDefault, r.BlockedEncryptionTypes
	unknown := func(kind string) bool { return kind != "NONE" && kind != "SSE-C" }
	switch {
	case blocked != nil && slices.ContainsFunc(blocked.EncryptionType, unknown):
		return s3error.XML("A blocked EncryptionType is NONE or SSE-C.")
	case chosen == nil && blocked == nil:
		return s3error.XML("A rule needs ApplyServerSideEncryptionByDefault or BlockedEncryptionTypes.")
	case chosen == nil:
		return nil
	case chosen.KMSMasterKeyID != "":
		return s3error.Unsupported("KMS keys")
	}
	return checkEncryption(chosen.SSEAlgorithm)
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
	root: "ServerSideEncryptionConfiguration", absent: "ServerSideEncryptionConfigurationNotFoundError",
	getting: access.GetEncryption, putting: access.PutEncryption,
	read: func(b *bucket) *encryptionConfig { return b.Encryption },
	write: func(b *bucket, c *encryptionConfig) error {
		b.Encryption = c
		if c == nil {
			return nil
		}
		return c.Rule.validate()
	},
}
