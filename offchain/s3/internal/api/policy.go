package api

import (
	"context"
	"net/http"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

func (a accounts) checkerOf(tx *vault.Tx, b *bucket) access.Checker {
	return access.Checker{Bucket: b.Name, Exists: func(user access.User) bool { return a.secretOf(tx, user) != "" }}
}

// ReviewPolicies logs a warning for each stored policy that would be refused if it were put now. Those stay in force.
func (s *Server) ReviewPolicies(ctx context.Context) error {
	return s.vault.View(func(tx *vault.Tx) error {
		for name, b := range buckets.Range(tx, "", "") {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if b.Policy == "" || b.PolicyChecked {
				continue
			}
			if _, err := s.accounts.checkerOf(tx, &b).Check(b.Policy); err != nil {
				s.log.Warn("a bucket's policy may not do what it says; mend it and put it again",
					"bucket", name, "fault", messageOf(err))
			}
		}
		return nil
	})
}

func (j settingJob) getPolicy() error {
	b, err := j.store.readBucket(access.GetBucketPolicy)
	if err != nil {
		return err
	}
	if b.Policy == "" {
		return s3error.Missing("NoSuchBucketPolicy", "The bucket has no policy.")
	}
	return j.w.send(http.StatusOK, "application/json", []byte(b.Policy))
}

func (j settingJob) putPolicy() error {
	if err := j.change(access.PutBucketPolicy, func(tx *vault.Tx, b *bucket, body []byte) error {
		policy, err := j.accounts.checkerOf(tx, b).Check(string(body))
		if err != nil {
			return err
		}
		if policy.Public() && b.blocked().BlockPublicPolicy {
			return s3error.Denied("The bucket blocks public policies.")
		}
		b.Policy, b.PolicyChecked = string(body), true
		return nil
	}); err != nil {
		return err
	}
	return j.w.send(http.StatusNoContent, "", nil)
}

func (j settingJob) deletePolicy() error {
	return j.change(access.DeleteBucketPolicy, func(_ *vault.Tx, b *bucket, _ []byte) error {
		b.Policy, b.PolicyChecked = "", false
		return nil
	})
}

func (j settingJob) getPolicyStatus() error {
	b, err := j.store.readBucket(access.GetBucketPolicyStatus)
	if err != nil {
		return err
	}
	policy := j.guard.policies.of(b)
	return answer(j.w, "PolicyStatus", struct{ IsPublic bool }{b.ACL.Public() || policy != nil && policy.Public()})
}
