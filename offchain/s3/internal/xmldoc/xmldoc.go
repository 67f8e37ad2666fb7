// Package xmldoc reads and writes S3's XML documents as structs.
//
// encoding/xml's own mapping would not do. It drops the elements that it does not know, so that a misspelt filter
// matches everything, and it writes different control characters as the same replacement.
//
// Each exported field is an element of that name. A slice repeats it, a nil pointer leaves it out, and an embedded
// struct lends its fields. The tag s3 may give another name, and after commas these options:
//
//	required   a document without it is refused
//	omitempty  it is not written if it has its zero value
//	attr       it is an attribute
package xmldoc

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// Element is text whose name is not fixed. When it is read, a field of []Element takes all whose names start with
// its own.
type Element struct{ Name, Text string }

// Named is a struct that gives its own element's name when it is written.
type Named interface{ ElementName() string }

// Skipped takes an element with any content, for a caller that refuses it in its own words.
type Skipped struct{}

type field struct {
	name                           string
	index                          []int
	required, omitEmpty, attribute bool
}

// knownFields has a []field for each struct type that has been met.
var knownFields sync.Map

func fieldsOf(t reflect.Type) []field {
	if known, found := knownFields.Load(t); found {
		return known.([]field)
	}
	var fields []field
	for _, f := range reflect.VisibleFields(t) {
		if f.Anonymous || !f.IsExported() {
			continue
		}
		name, rest, _ := strings.Cut(f.Tag.Get("s3"), ",")
		options := strings.Split(rest, ",")
		fields = append(fields, field{
			name: cmp.Or(name, f.Name), index: f.Index, required: slices.Contains(options, "required"),
			omitEmpty: slices.Contains(options, "omitempty"), attribute: slices.Contains(options, "attr"),
		})
	}
	knownFields.Store(t, fields)
	return fields
}

// forbidden reports whether XML 1.0 lacks a character. S3 has it in documents all the same, as a reference.
func forbidden(r rune) bool {
	return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xFFFE || r == 0xFFFF
}

// Plain reports whether every parser of XML can read a text.
func Plain(text string) bool { return !strings.ContainsFunc(text, forbidden) }
