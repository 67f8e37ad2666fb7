package access

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// documentedRow is a line of the table in the docs, for one of its actions.
type documentedRow struct {
	on     resource
	holder holder
	keys   []string
}

func documentedRows(t *testing.T) map[Action]documentedRow {
	page, err := os.ReadFile("../../../../docs/reference/s3-access.md")
	require.NoError(t, err)
	names := func(cell string) []string { return strings.Fields(strings.NewReplacer("`", "", ",", "").Replace(cell)) }
	rows := map[Action]documentedRow{}
	row := regexp.MustCompile(`(?m)^\| (.*) \| (bucket|object) \| (.*) \|(.*)\|$`)
	for _, cells := range row.FindAllStringSubmatch(string(page), -1) {
		for _, action := range names(cells[1]) {
			rows[Action(action)] = documentedRow{resource(cells[2]), holder(cells[3]), names(strings.ToLower(cells[4]))}
		}
	}
	return rows
}

// admitted has who may take an action without a policy. Each user but the owner, the author of the object and the
// upload, and the stranger, is named after its grant.
var admitted = map[holder]string{
	bucketOwner: "owner", ownerAlways: "owner", eitherOwner: "author owner",
	bucketReader: "bucket-READ owner", bucketACLReader: "bucket-READ_ACP owner",
	bucketACLWriter: "bucket-WRITE_ACP owner",
	objectReader:    "author object-READ", objectACLReader: "author object-READ_ACP",
	objectACLWriter: "author object-WRITE_ACP",
	writer:          "author owner", initiator: "author owner",
}

func TestEachActionIsDecidedAsDocumented(t *testing.T) {
	rows := documentedRows(t)
	require.ElementsMatch(t, slices.Collect(maps.Keys(actions)), slices.Collect(maps.Keys(rows)))
	bucket := Bucket{Name: "box", ACL: ACL{"owner", []Grant{{User: "author", Permission: Write}}}}
	object, users := ACL{Owner: "author"}, []User{"author", "owner", "stranger", Anonymous}
	for _, p := range []Permission{Read, Write, ReadACL, WriteACL} {
		bucket.ACL.Grants = append(bucket.ACL.Grants, Grant{User: "bucket-" + User(p), Permission: p})
		object.Grants = append(object.Grants, Grant{User: "object-" + User(p), Permission: p})
		users = append(users, "bucket-"+User(p), "object-"+User(p))
	}
	for action, row := range rows {
		t.Run(string(action), func(t *testing.T) {
			r := Request{Action: action, Key: "k", Object: &object, Initiator: &object.Owner}
			allowed := func(b Bucket) (names []string) {
				for _, r.User = range users {
					if b.Allows(r) {
						names = append(names, string(r.User))
					}
				}
				return names
			}
			require.ElementsMatch(t, strings.Fields(admitted[row.holder]), allowed(bucket))
			enforced := bucket
			enforced.ACLsOff = true
			require.Equal(t, []string{"owner"}, allowed(enforced))
			row.requireResourceAndKeys(t, action)
		})
	}
}

func (row documentedRow) requireResourceAndKeys(t *testing.T, action Action) {
	checker := Checker{Bucket: "box", Exists: func(User) bool { return true }}
	// permits reports whether such a policy is accepted, and requires that it then works, and otherwise would not.
	permits := func(path, condition string) bool {
		text := fmt.Sprintf(`{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:%s","Resource":"%s%s",`+
			`"Condition":{%s}}}`, action, resourcePrefix, path, condition)
		policy, err := LoadPolicy(text, true)
		require.NoError(t, err)
		r := Request{Action: action, Key: "k", Values: func(Key) []string { return []string{"1"} }}
		works := Bucket{Name: "box", Policy: policy}.Effect(r) == Allow
		_, err = checker.Check(text)
		require.Equal(t, works, err == nil, "%s: %v", text, err)
		return works
	}
	require.Equal(t, row.on == onBucket, permits("box", ""))
	require.Equal(t, row.on == onObject, permits("box/k", ""))
	for _, key := range knownKeys {
		documented := slices.ContainsFunc(row.keys, func(pattern string) bool { return like(pattern, string(key)) })
		name := strings.Replace(string(key), "/", "/Tag", 1)
		require.Equal(t, documented || key.in(globalKeys), permits("box*", `"Null":{"`+name+`":false}`), key)
	}
}
