package xmldoc_test

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

type item struct {
	Kind  string `s3:"xsi:type,attr"`
	Key   string `s3:",required"`
	Size  *int32
	Sum   []xmldoc.Element
	Inner *item
}

type list struct {
	Quiet bool `s3:",omitempty"`
	At    *time.Time
	Items []item `s3:"Item"`
	Other *xmldoc.Skipped
}

func TestDecode(t *testing.T) {
	got, err := xmldoc.Decode[list]("List", []byte("\ufeff"+`<?xml version="1.0" encoding="UTF-8"?>
		<s:List xmlns:s="any"> <!-- <![CDATA[ &#1; --> <s:Quiet> True </s:Quiet> <Other>a<b/></Other>
			<Item xmlns:xsi="x" xsi:type="k"><SumA>1</SumA><Key> a&#x1;<![CDATA[&#2;]]>&#3;&amp;#4;&#x41;</Key></Item>
		</s:List>`))
	require.NoError(t, err)
	want := item{Kind: "k", Key: " a\x01&#2;\x03&#4;A", Sum: []xmldoc.Element{{Name: "SumA", Text: "1"}}}
	require.Equal(t, list{Quiet: true, Items: []item{want}, Other: &xmldoc.Skipped{}}, got)
}

func TestWhatIsNotUnderstoodIsRefusedWithItsPlace(t *testing.T) {
	const first = "<List><Item><Key/></Item>\n"
	for text, want := range map[string]string{
		"":                                      "line 1: the document must be one element called List",
		"<Lost/>":                               "one element called List",
		"<List/><List/>":                        "something follows",
		"<List/>x":                              "something follows",
		"<!DOCTYPE x><List/>":                   "cannot declare",
		"<List>":                                "List, on line 1: unexpected EOF",
		"<List>loose</List>":                    `the text "loose"`,
		`<List quiet="1"/>`:                     "the attribute quiet",
		"<List><Quiet/></List>":                 `List/Quiet, on line 1: "" is neither`,
		"<List><At>noon</At></List>":            `List/At, on line 1: "noon"`,
		first + "<Item><key/>":                  "List/Item[2], on line 2: the element key is not one of Key, Size",
		first + "<Item><Keys/>":                 "the element Keys is not",
		first + "<Item/>":                       "List/Item[2], on line 2: the element Key is missing",
		first + "<Item><Key/><Key/>":            "the element Key is there twice",
		first + "<Item><Key>a<b/>":              "List/Item[2]/Key, on line 2: the element b",
		first + "<Item><Size/>":                 `"" is not a whole number`,
		first + "<Item><Size>2147483648</Size>": "of 32 bits",
		first + "<Item>" + strings.Repeat("<Inner>", 20): "at most 16 deep",
	} {
		_, err := xmldoc.Decode[list]("List", []byte(text))
		require.ErrorContains(t, err, want, text)
	}
}

// FuzzDocuments finds that any text comes back as it was, and that so does any document that is accepted.
func FuzzDocuments(f *testing.F) {
	f.Add("a\x01\r\n\t<&>\"'\uffff\ufffd]]>&#1;")
	f.Add(`<List><At>2030-01-01T00:00:00Z</At><Item type="&#1;"><Key>k</Key><Size>1</Size><SumB/></Item></List>`)
	f.Fuzz(func(t *testing.T, text string) {
		documents := []list{{Items: []item{{Key: text, Kind: text}}}}
		if accepted, err := xmldoc.Decode[list]("List", []byte(text)); err == nil && accepted.At == nil {
			documents = append(documents, accepted)
		}
		for _, document := range documents {
			written, err := xmldoc.Encode("List", "space", document)
			require.NoError(t, err)
			read, err := xmldoc.Decode[list]("List", written)
			require.NoError(t, err)
			if utf8.ValidString(text) {
				require.Equal(t, document, read)
			}
		}
	})
}
