package xmldoc

import (
	"bytes"
	"encoding"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

const maxDepth = 16

// Decode reads a document, and refuses whatever T has no place for. The error names the element and its line.
// Namespaces do not matter, since clients differ in them.
func Decode[T any](root string, data []byte) (document T, _ error) {
	d := decoder{mask: newMask()}
	d.tokens = xml.NewDecoder(bytes.NewReader(d.mask.hide(bytes.TrimPrefix(data, []byte("\ufeff")))))
	err := d.document(root, reflect.ValueOf(&document).Elem())
	if err == nil {
		return document, nil
	}
	line, _ := d.tokens.InputPos()
	if syntax, is := errors.AsType[*xml.SyntaxError](err); is {
		err = errors.New(syntax.Msg)
	}
	if len(d.path) == 0 {
		return document, fmt.Errorf("line %d: %w", line, err)
	}
	return document, fmt.Errorf("%s, on line %d: %w", strings.Join(d.path, "/"), line, err)
}

type decoder struct {
	tokens *xml.Decoder
	mask   mask
	// path has the open elements. After an error it is left as it was then.
	path []string
}

func (d *decoder) document(root string, into reflect.Value) error {
	start, err := d.child()
	if errors.Is(err, io.EOF) || err == nil && start.Name.Local != root {
		return fmt.Errorf("the document must be one element called %s", root)
	}
	if err != nil {
		return err
	}
	if err := d.element(root, start, into); err != nil {
		return err
	}
	if _, err := d.child(); !errors.Is(err, io.EOF) {
		return fmt.Errorf("something follows the end of %s", root)
	}
	return nil
}

// next returns the text up to the next tag, and that tag if it opens an element.
func (d *decoder) next() (string, *xml.StartElement, error) {
	var text strings.Builder
	for {
		token, err := d.tokens.Token()
		switch token := token.(type) {
		case nil:
			return text.String(), nil, err
		case xml.CharData:
			text.Write(token)
		case xml.StartElement:
			return text.String(), &token, nil
		case xml.EndElement:
			return text.String(), nil, nil
		case xml.Directive:
			return "", nil, errors.New("a document cannot declare a type or entities")
		}
	}
}

// child returns nil at the end of the open element.
func (d *decoder) child() (*xml.StartElement, error) {
	text, start, err := d.next()
	if text := strings.TrimSpace(text); text != "" {
		return nil, fmt.Errorf("the text %.40q is where only elements can be", d.mask.reveal(text))
	}
	return start, err
}

// element reads the rest of one that has begun. step is its name in an error.
func (d *decoder) element(step string, start *xml.StartElement, into reflect.Value) error {
	d.path = append(d.path, step)
	if len(d.path) > maxDepth {
		return fmt.Errorf("elements nest at most %d deep", maxDepth)
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	var err error
	switch target := into.Addr().Interface().(type) {
	case *Skipped:
		err = d.tokens.Skip()
	case *Element:
		target.Name = start.Name.Local
		err = d.leaf(start, reflect.ValueOf(&target.Text).Elem())
	default:
		if _, isText := target.(encoding.TextUnmarshaler); isText || into.Kind() != reflect.Struct {
			err = d.leaf(start, into)
		} else {
			err = d.structure(start, into)
		}
	}
	if err == nil {
		d.path = d.path[:len(d.path)-1]
	}
	return err
}

func (d *decoder) attributes(start *xml.StartElement, fields []field, into reflect.Value) error {
	for _, a := range start.Attr {
		if a.Name.Space == "xmlns" || a.Name.Local == "xmlns" || a.Name.Local == "schemaLocation" {
			continue
		}
		i := slices.IndexFunc(fields, func(f field) bool {
			return f.attribute && f.name[strings.Index(f.name, ":")+1:] == a.Name.Local
		})
		if i < 0 {
			return fmt.Errorf("the attribute %.40s is not known", a.Name.Local)
		}
		into.FieldByIndex(fields[i].index).SetString(d.mask.reveal(a.Value))
	}
	return nil
}

func (d *decoder) structure(start *xml.StartElement, into reflect.Value) error {
	fields := fieldsOf(into.Type())
	if err := d.attributes(start, fields, into); err != nil {
		return err
	}
	counts := make([]int, len(fields))
	for {
		child, err := d.child()
		if err != nil {
			return err
		}
		if child == nil {
			break
		}
		name := child.Name.Local
		i := slices.IndexFunc(fields, func(f field) bool { return f.takes(name, into) })
		if i < 0 {
			return fmt.Errorf("the element %.40s is not one of %s", name, namesOf(fields))
		}
		counts[i]++
		value := into.FieldByIndex(fields[i].index)
		if value.Kind() == reflect.Slice {
			value.Set(reflect.Append(value, reflect.Zero(value.Type().Elem())))
			value, name = value.Index(value.Len()-1), fmt.Sprintf("%.40s[%d]", name, counts[i])
		} else if counts[i] > 1 {
			return fmt.Errorf("the element %s is there twice", name)
		}
		if err := d.element(name, child, value); err != nil {
			return err
		}
	}
	for i, f := range fields {
		if f.required && counts[i] == 0 {
			return fmt.Errorf("the element %s is missing", f.name)
		}
	}
	return nil
}

func (f field) takes(name string, parent reflect.Value) bool {
	if !strings.HasPrefix(name, f.name) || f.attribute {
		return false
	}
	return name == f.name || parent.FieldByIndex(f.index).Type() == reflect.TypeFor[[]Element]()
}

func namesOf(fields []field) string {
	var names []string
	for _, f := range fields {
		if !f.attribute {
			names = append(names, f.name)
		}
	}
	return strings.Join(names, ", ")
}

func (d *decoder) leaf(start *xml.StartElement, into reflect.Value) error {
	if err := d.attributes(start, nil, into); err != nil {
		return err
	}
	text, child, err := d.next()
	if err != nil {
		return err
	}
	if child != nil {
		return fmt.Errorf("the element %.40s is where only text can be", child.Name.Local)
	}
	return setText(into, d.mask.reveal(text))
}

func setText(into reflect.Value, text string) error {
	word := strings.TrimSpace(text)
	switch target, parses := into.Addr().Interface().(encoding.TextUnmarshaler); {
	case parses:
		if target.UnmarshalText([]byte(word)) != nil {
			return fmt.Errorf("%.40q does not have the right form", word)
		}
	case into.Kind() == reflect.String:
		into.SetString(text)
	case into.Kind() == reflect.Bool:
		truth, known := map[string]bool{"true": true, "1": true, "false": false, "0": false}[strings.ToLower(word)]
		if !known {
			return fmt.Errorf("%.40q is neither true nor false", word)
		}
		into.SetBool(truth)
	case into.CanInt():
		number, err := strconv.ParseInt(word, 10, into.Type().Bits())
		if err != nil {
			return fmt.Errorf("%.40q is not a whole number of %d bits", word, into.Type().Bits())
		}
		into.SetInt(number)
	default:
		return fmt.Errorf("a %s has no XML", into.Type())
	}
	return nil
}
