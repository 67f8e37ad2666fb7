package api

import (
	"context"
	"net/http"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

func (s *Server) checkerOf(tx *vault.Tx, b *bucket) access.Checker {
	return access.Checker{Bucket: b.Name, Exists: func(user access.User) bool { return s.secretOf(tx, user) != "" }}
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
			if _, err := s.checkerOf(tx, &b).Check(b.Policy); err != nil {
				s.log.Warn("a bucket's policy may not do what it says; mend it and put it again",
					"bucket", name, "fault", messageOf(err))
			}
		}
		return nil
	})
}

func getPolicy(r *request) error {
	var text string
	if err := r.view(func(_ *vault.Tx, b *bucket) error {
		text = b.Policy
		return r.authorizeBucket(b, access.GetBucketPolicy)
	}); err != nil {
		return err
	}
	if text == "" {
		return s3error.Missing("NoSuchBucketPolicy", "The bucket has no policy.")
	}
	return r.send(http.StatusOK, "application/json", []byte(text))
}

func putPolicy(r *request) error {
	if err := r.changeBucket(access.PutBucketPolicy, func(tx *vault.Tx, b *bucket, body []byte) error {
		policy, err := r.s.checkerOf(tx, b).Check(string(body))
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
	return r.send(http.StatusNoContent, "", nil)
}

func deletePolicy(r *request) error {
	if err := r.changeBucket(access.DeleteBucketPolicy, func(_ *vault.Tx, b *bucket, _ []byte) error {
		b.Policy, b.PolicyChecked = "", false
		return nil
	}); err != nil {
		return err
	}
	return r.done()
}

func getPolicyStatus(r *request) error {
	var status struct{ IsPublic bool }
	if err := r.view(func(_ *vault.Tx, b *bucket) error {
		policy := r.s.policyOf(b)
		status.IsPublic = b.ACL.Public() || policy != nil && policy.Public()
		return r.authorizeBucket(b, access.GetBucketPolicyStatus)
	}); err != nil {
		return err
	}
	return answer(r, "PolicyStatus", status)
}
