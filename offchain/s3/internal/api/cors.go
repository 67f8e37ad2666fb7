package api

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3err"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const (
	maxCORSRules = 100
	corsVary     = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"
)

type corsConfig struct {
	Rules []corsRule `s3:"CORSRule,required"`
}

// corsRule has the fields of versitygw's, but is our own, as it is stored.
type corsRule struct {
	AllowedMethods []auth.CORSHTTPMethod `s3:"AllowedMethod,required"`
	AllowedHeaders []auth.CORSHeader     `s3:"AllowedHeader"`
	ExposeHeaders  []auth.CORSHeader     `s3:"ExposeHeader"`
	AllowedOrigins []auth.CORSOrigin     `s3:"AllowedOrigin,required"`
	ID             *string
	MaxAgeSeconds  *int32
}

func (c *corsConfig) rules() *auth.CORSConfiguration {
	rules := new(auth.CORSConfiguration)
	for _, rule := range c.Rules {
		rules.Rules = append(rules.Rules, auth.CORSRule(rule))
	}
	return rules
}

var corsSetting = setting[corsConfig]{
	root: "CORSConfiguration", absent: "NoSuchCORSConfiguration",
	getting: access.GetBucketCORS, putting: access.PutBucketCORS,
	read: func(b *bucket) *corsConfig { return b.CORS },
	write: func(b *bucket, c *corsConfig) error {
		b.CORS = c
		if c == nil {
			return nil
		} else if len(c.Rules) > maxCORSRules {
			return s3error.XML("A bucket has at most %d CORS rules.", maxCORSRules)
		}
		for i, rule := range c.Rules {
			if err := rule.validate(); err != nil {
				return s3error.Within(fmt.Sprintf("CORSRule[%d]", i+1), err)
			}
		}
		return nil
	},
}

func (r corsRule) validate() error {
	switch {
	case r.ID != nil && len(*r.ID) > maxRuleID:
		return s3error.Argument("A rule's id has up to %d bytes.", maxRuleID)
	case r.MaxAgeSeconds != nil && *r.MaxAgeSeconds < 0:
		return s3error.Argument("MaxAgeSeconds cannot be negative.")
	}
	return new(auth.CORSRule(r)).Validate()
}

func (j settingJob) preflight() error {
	if j.Header.Get("Origin") == "" || j.Header.Get("Access-Control-Request-Method") == "" {
		return s3error.Bad("BadRequest", "A preflight request needs Origin and Access-Control-Request-Method.")
	}
	return j.allowOrigin()
}

// allowOrigin sets the headers that let a page of another origin see the answer, if the bucket's rules do.
func (j settingJob) allowOrigin() error {
	b, err := j.store.readBucket()
	if err != nil {
		return err
	}
	if b.CORS == nil {
		return s3error.New(http.StatusForbidden, "AccessForbidden", "CORS is not enabled for this bucket.")
	}
	headers, err := auth.ParseCORSHeaders(j.Header.Get("Access-Control-Request-Headers"))
	if err != nil {
		return err
	}
	method := auth.CORSHTTPMethod(cmp.Or(j.Header.Get("Access-Control-Request-Method"), j.Method))
	allowed, err := b.CORS.rules().IsAllowed(j.Header.Get("Origin"), method, headers, s3err.ResourceTypeBucket)
	if err != nil {
		return err
	}
	j.w.set("Access-Control-Allow-Origin", allowed.Origin)
	j.w.set("Access-Control-Allow-Methods", allowed.Methods)
	j.w.set("Access-Control-Allow-Headers", allowed.AllowHeaders)
	j.w.set("Access-Control-Expose-Headers", allowed.ExposedHeaders)
	if allowed.Origin != "*" {
		j.w.set("Access-Control-Allow-Credentials", "true")
	}
	if allowed.MaxAge != nil {
		j.w.set("Access-Control-Max-Age", strconv.Itoa(int(*allowed.MaxAge)))
	}
	return nil
}
