package api_test

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const namespace = "http://s3.amazonaws.com/doc/2006-03-01/"

func TestEveryElementIsInS3sNamespace(t *testing.T) {
	c := newBucket(t)
	c.setVersioning("Enabled")
	const sum = "x-amz-checksum-algorithm: CRC32"
	done, open := c.begin("/box/k", sum), c.begin("/box/a/k", sum)
	c.do("PUT "+open+"&partNumber=1", "x").is(200)
	c.do("PUT "+done+"&partNumber=1", "x").is(200)
	c.do("DELETE /box/a/gone", "").is(204)
	answers := []reply{
		c.do("POST "+done, listOf("x")),
		c.do("PUT /box/a/copy", "", "x-amz-copy-source: box/k"),
		c.do("PUT "+open+"&partNumber=2", "", "x-amz-copy-source: box/k"),
		c.do("GET /box/k?attributes", "", "x-amz-object-attributes: Checksum,ObjectParts"),
		c.do("POST /box?delete", tags("Delete/Object/Key", "none")),
	}
	for _, target := range []string{
		"/", "/box", "/box?list-type=2&delimiter=/", "/box?versions", "/box?uploads", "/box?acl", "/box?location", open,
	} {
		answers = append(answers, c.do("GET "+target, ""))
	}
	for _, answer := range answers {
		answer.is(200, "Content-Type: application/xml; charset=utf-8")
		decoder := xml.NewDecoder(strings.NewReader(answer.body))
		for token, err := decoder.Token(); !errors.Is(err, io.EOF); token, err = decoder.Token() {
			require.NoError(t, err)
			if start, is := token.(xml.StartElement); is {
				require.Equal(t, namespace, start.Name.Space, "%s in %s", start.Name.Local, answer.body)
			}
		}
	}
}

func TestKeysWithControlCharactersStayDistinct(t *testing.T) {
	c := newBucket(t)
	for _, key := range []string{"a%01b", "a%02b", "a%0Db", "a%EF%BF%BDb", "a%EF%BF%BFb"} {
		c.do("PUT /box/"+key, "x").is(200)
		c.begin("/box/" + key)
	}
	listed := []string{"a&#x1;b", "a&#x2;b", "a&#xD;b", "a\ufffdb", "a&#xFFFF;b"}
	for _, query := range []string{"", "list-type=2", "versions", "uploads"} {
		c.do("GET /box?"+query, "").has("Key", listed...)
	}
	c.do("GET /box?max-keys=1&delimiter=b", "").has("Prefix", "", "a&#x1;b").has("NextMarker", "a&#x1;b")
	c.do("GET /box?encoding-type=url&prefix=a%01", "").has("Key", "a%01b").has("Prefix", "a%01")
	c.do("GET /box?delimiter=%BF", "").fails(400, "InvalidArgument")
	c.do("POST /box?delete", tags("Delete/Object/Key", listed[0])).has("Key", listed[0])
	c.do("GET /box", "").has("Key", listed[1:]...)
}

func TestCachesAreToldThatTheOriginMatters(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/k", "x", "x-amz-acl: public-read").is(200, "Vary: ")
	rule := tags("AllowedOrigin", "https://site.test") + tags("AllowedMethod", "GET")
	c.do("PUT /box?cors", tags("CORSConfiguration/CORSRule", rule)).is(200)
	const vary = "Vary: Origin, Access-Control-Request-Headers, Access-Control-Request-Method"
	for _, origin := range []string{"Accept: */*", "Origin: https://site.test", "Origin: https://other.test"} {
		c.anonymous().do("GET /box/k", "", origin).is(200, vary)
		c.do("HEAD /box/k", "", origin, "If-None-Match: "+etag("x")).is(304, vary)
		c.do("GET /box/none", "", origin).is(404, vary)
	}
}

func TestAnswersHaveOnlyValidHeaders(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/k", "x").is(200)
	for _, line := range []string{
		"PUT /box/k?x-amz-meta-m=%01", "PUT /box/k?x-amz-meta-%28=1", "GET /box/k?response-content-type=%01",
	} {
		c.do(line, "").fails(400, "InvalidArgument")
	}
	c.do("POST /box/k?acl", "").is(405, "Allow: OPTIONS, GET, PUT")
}
