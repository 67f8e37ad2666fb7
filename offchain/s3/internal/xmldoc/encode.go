package xmldoc

import (
	"bytes"
	"encoding"
	"encoding/xml"
	"fmt"
	"reflect"
	"strconv"
)

// Encode writes a document. All its elements are in the namespace, unless that is empty.
func Encode[T any](root, namespace string, document T) ([]byte, error) {
	e := encoder{bytes.NewBufferString(xml.Header)}
	if namespace != "" {
		namespace = ` xmlns="` + namespace + `"`
	}
	err := e.element(root, namespace, reflect.ValueOf(document))
	return e.Bytes(), err
}

type encoder struct{ *bytes.Buffer }

// element takes attributes that are written already, each with a space before it.
func (e encoder) element(name, attributes string, v reflect.Value) error {
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() {
			return nil
		}
		return e.element(name, attributes, v.Elem())
	case reflect.Slice:
		for i := range v.Len() {
			if err := e.element(name, attributes, v.Index(i)); err != nil {
				return err
			}
		}
		return nil
	case reflect.Struct:
		return e.structure(name, attributes, v)
	case reflect.String:
		e.leaf(name, attributes, v.String())
	case reflect.Bool:
		e.leaf(name, attributes, strconv.FormatBool(v.Bool()))
	case reflect.Int, reflect.Int32, reflect.Int64:
		e.leaf(name, attributes, strconv.FormatInt(v.Int(), 10))
	default:
		return fmt.Errorf("%s is a %s, which has no XML", name, v.Type())
	}
	return nil
}

func (e encoder) structure(name, attributes string, v reflect.Value) error {
	switch special := v.Interface().(type) {
	case Element:
		e.leaf(special.Name, attributes, special.Text)
		return nil
	case encoding.TextMarshaler:
		text, err := special.MarshalText()
		e.leaf(name, attributes, string(text))
		return err
	case Named:
		name = special.ElementName()
	}
	fields := fieldsOf(v.Type())
	e.WriteString("<" + name + attributes)
	for _, f := range fields {
		if f.attribute {
			e.WriteString(" " + f.name + `="`)
			e.text(v.FieldByIndex(f.index).String())
			e.WriteByte('"')
		}
	}
	e.WriteByte('>')
	for _, f := range fields {
		value := v.FieldByIndex(f.index)
		if f.attribute || f.omitEmpty && value.IsZero() {
			continue
		}
		if err := e.element(f.name, "", value); err != nil {
			return err
		}
	}
	e.WriteString("</" + name + ">")
	return nil
}

func (e encoder) leaf(name, attributes, text string) {
	e.WriteString("<" + name + attributes + ">")
	e.text(text)
	e.WriteString("</" + name + ">")
}

// text writes a byte that is not UTF-8 as U+FFFD. No stored name has one.
func (e encoder) text(text string) {
	for _, r := range text {
		switch {
		case r == '&':
			e.WriteString("&amp;")
		case r == '<':
			e.WriteString("&lt;")
		case r == '>':
			e.WriteString("&gt;")
		case r == '"':
			e.WriteString("&#34;")
		case r < ' ' || forbidden(r):
			// A parser would also turn a plain carriage return into a line feed.
			fmt.Fprintf(e, "&#x%X;", r)
		default:
			e.WriteRune(r)
		}
	}
}
