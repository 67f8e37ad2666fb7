// Package access has the rules by which S3 decides who may do what: access control lists and bucket policies.
package access

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

// User is a user's name, which is also its access key and its canonical id.
type User string

// Anonymous is whoever does not sign.
const Anonymous User = ""

// Permission is what a grant allows.
type Permission string

// The permissions.
const (
	Read        Permission = "READ"
	Write       Permission = "WRITE"
	ReadACL     Permission = "READ_ACP"
	WriteACL    Permission = "WRITE_ACP"
	FullControl Permission = "FULL_CONTROL"
)

// The groups that a grant can be for.
const (
	everyone    = "http://acs.amazonaws.com/groups/global/AllUsers"
	signedUsers = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"

	maxGrants = 100
)

const schemaInstance = "http://www.w3.org/2001/XMLSchema-instance"

// Grant is for a user or a group.
type Grant struct {
	User       User   `json:",omitempty"`
	Group      string `json:",omitempty"`
	Permission Permission
}

// ACL is a bucket's or an object's owner and grants.
type ACL struct {
	Owner User
	// Grants is nil for the usual one, which is full control for the owner.
	Grants []Grant `json:",omitzero"`
}

// allows reports whether the list gives a user a permission. The owner has all.
func (a ACL) allows(user User, wanted Permission, ignoreGroups bool) bool {
	return user == a.Owner || slices.ContainsFunc(a.Grants, func(g Grant) bool {
		inGroup := g.Group == everyone || g.Group == signedUsers && user != Anonymous
		meant := g.Group == "" && g.User == user || inGroup && !ignoreGroups
		return meant && (g.Permission == wanted || g.Permission == FullControl)
	})
}

// Public reports whether it grants anything to a group.
func (a ACL) Public() bool {
	return slices.ContainsFunc(a.Grants, func(g Grant) bool { return g.Group != "" })
}

// Private reports whether it grants nothing to anyone but these users.
func (a ACL) Private(users ...User) bool {
	other := func(g Grant) bool { return g.Group != "" || !slices.Contains(users, g.User) }
	return !slices.ContainsFunc(a.Grants, other)
}

var grantHeaders = []struct {
	name       string
	permission Permission
}{
	{"X-Amz-Grant-Read", Read}, {"X-Amz-Grant-Write", Write}, {"X-Amz-Grant-Read-Acp", ReadACL},
	{"X-Amz-Grant-Write-Acp", WriteACL}, {"X-Amz-Grant-Full-Control", FullControl},
}

// FromHeader reads a canned list or grants, and reports whether there were any.
func FromHeader(header http.Header, owner, bucketOwner User) (_ ACL, given bool, _ error) {
	acl := ACL{Owner: owner}
	for _, h := range grantHeaders {
		for _, list := range header.Values(h.name) {
			for grantee := range strings.SplitSeq(list, ",") {
				kind, value, _ := strings.Cut(grantee, "=")
				value = strings.Trim(value, `" `)
				kinds := map[string]Grantee{
					"id": {ID: User(value)}, "uri": {URI: value}, "emailaddress": {EmailAddress: value},
				}
				g, found := kinds[strings.ToLower(strings.TrimSpace(kind))]
				if !found {
					return acl, true, s3error.Argument("%s must look like id=NAME.", h.name)
				}
				if err := acl.add(g, h.permission); err != nil {
					return acl, true, err
				}
			}
		}
	}
	name := header.Get("X-Amz-Acl")
	if name == "" {
		return acl, acl.Grants != nil, nil
	}
	if acl.Grants != nil {
		return acl, true, s3error.Request("A request cannot have both a canned ACL and grants.")
	}
	var err error
	acl.Grants, err = canned(name, owner, bucketOwner)
	return acl, true, err
}

func canned(name string, owner, bucketOwner User) ([]Grant, error) {
	own := Grant{User: owner, Permission: FullControl}
	switch name {
	case "private":
		return nil, nil
	case "public-read":
		return []Grant{{Group: everyone, Permission: Read}, own}, nil
	case "public-read-write":
		return []Grant{{Group: everyone, Permission: Read}, {Group: everyone, Permission: Write}, own}, nil
	case "authenticated-read":
		return []Grant{{Group: signedUsers, Permission: Read}, own}, nil
	case "bucket-owner-read", "bucket-owner-full-control":
		if owner == bucketOwner {
			return nil, nil
		} else if name == "bucket-owner-read" {
			return []Grant{own, {User: bucketOwner, Permission: Read}}, nil
		}
		return []Grant{own, {User: bucketOwner, Permission: FullControl}}, nil
	case "aws-exec-read", "log-delivery-write":
		return nil, s3error.Unsupported("the ACL " + name)
	}
	return nil, s3error.Argument("%.40q is not a canned ACL.", name)
}

func (a *ACL) add(g Grantee, permission Permission) error {
	switch {
	case g.EmailAddress != "":
		return s3error.Bad("UnresolvableGrantByEmailAddress",
			"Users have no e-mail addresses; give a user's name as the id.")
	case (g.ID == "") == (g.URI == ""), g.URI != "" && g.URI != everyone && g.URI != signedUsers:
		return s3error.Argument("A grantee is a user's id, or the group AllUsers or AuthenticatedUsers.")
	case g.Type != "" && g.Type != g.kind():
		return s3error.Bad("MalformedACLError", "The grantee's type is %.40q, and must be %s.", g.Type, g.kind())
	case !slices.Contains([]Permission{Read, Write, ReadACL, WriteACL, FullControl}, permission),
		len(a.Grants) == maxGrants:
		return s3error.Bad("MalformedACLError",
			"An ACL has up to %d grants, each with one of S3's five permissions.", maxGrants)
	}
	a.Grants = append(a.Grants, Grant{g.ID, g.URI, permission})
	return nil
}

// Owner is a user in XML.
type Owner struct {
	ID          User
	DisplayName User
}

// OwnerOf describes a user.
func OwnerOf(user User) *Owner { return &Owner{user, user} }

// Grantee is the XML for who a grant is for.
type Grantee struct {
	Schema       string `s3:"xmlns:xsi,attr"`
	Type         string `s3:"xsi:type,attr"`
	ID           User   `s3:",omitempty"`
	DisplayName  User   `s3:",omitempty"`
	URI          string `s3:",omitempty"`
	EmailAddress string `s3:",omitempty"`
}

func (g Grantee) kind() string {
	if g.URI != "" {
		return "Group"
	}
	return "CanonicalUser"
}

// Document is an ACL in XML.
type Document struct {
	Owner             *Owner
	AccessControlList struct {
		Grant []xmlGrant
	}
}

type xmlGrant struct {
	Grantee    Grantee    `s3:",required"`
	Permission Permission `s3:",required"`
}

// Document describes the list.
func (a ACL) Document() Document {
	d := Document{Owner: OwnerOf(a.Owner)}
	if a.Grants == nil {
		a.Grants = []Grant{{User: a.Owner, Permission: FullControl}}
	}
	for _, g := range a.Grants {
		grantee := Grantee{Schema: schemaInstance, ID: g.User, DisplayName: g.User, URI: g.Group}
		grantee.Type = grantee.kind()
		d.AccessControlList.Grant = append(d.AccessControlList.Grant, xmlGrant{grantee, g.Permission})
	}
	return d
}

// ACL reads a document, which cannot change the owner.
func (d Document) ACL(owner User) (ACL, error) {
	acl := ACL{owner, []Grant{}}
	if d.Owner != nil && d.Owner.ID != "" && d.Owner.ID != owner {
		return acl, s3error.Denied("An ACL cannot change the owner.")
	}
	for i, g := range d.AccessControlList.Grant {
		if err := acl.add(g.Grantee, g.Permission); err != nil {
			return acl, s3error.Within(fmt.Sprintf("Grant[%d]", i+1), err)
		}
	}
	return acl, nil
}
