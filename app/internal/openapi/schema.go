package openapi

import (
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

type schema struct {
	Ref        string             `json:"$ref,omitempty"`
	Type       string             `json:"type,omitempty"`
	Format     string             `json:"format,omitempty"`
	Enum       []string           `json:"enum,omitempty"`
	Items      *schema            `json:"items,omitempty"`
	Properties map[string]*schema `json:"properties,omitempty"`
	Others     *schema            `json:"additionalProperties,omitempty"`
}

// schemas has the messages that have been referred to, by full name.
type schemas map[string]*schema

func ref(name string) *schema { return &schema{Ref: "#/components/schemas/" + name} }

// wellKnown has the messages that JSON does not show field by field.
var wellKnown = map[protoreflect.FullName]*schema{
	"google.protobuf.Timestamp": {Type: "string", Format: "date-time"},
	"google.protobuf.Duration":  {Type: "string"},
	"google.protobuf.Any": {
		Type: "object", Properties: map[string]*schema{"@type": {Type: "string"}}, Others: &schema{},
	},
}

func (known schemas) message(m protoreflect.MessageDescriptor) *schema {
	if s := wellKnown[m.FullName()]; s != nil {
		return s
	}
	name := string(m.FullName())
	if known[name] == nil {
		s := &schema{Type: "object", Properties: map[string]*schema{}}
		known[name] = s
		for i := range m.Fields().Len() {
			field := m.Fields().Get(i)
			s.Properties[string(field.Name())] = known.field(field)
		}
	}
	return ref(name)
}

// failure is the body of every error: a gRPC status.
func (known schemas) failure() *schema {
	const name = "google.rpc.Status"
	known[name] = &schema{Type: "object", Properties: map[string]*schema{
		"code": {Type: "integer"}, "message": {Type: "string"},
		"details": {Type: "array", Items: wellKnown["google.protobuf.Any"]},
	}}
	return ref(name)
}

func (known schemas) field(f protoreflect.FieldDescriptor) *schema {
	switch {
	case f.IsMap():
		return &schema{Type: "object", Others: known.value(f.MapValue())}
	case f.IsList():
		return &schema{Type: "array", Items: known.value(f)}
	}
	return known.value(f)
}

func (known schemas) value(f protoreflect.FieldDescriptor) *schema {
	switch kind := f.Kind(); kind {
	case protoreflect.MessageKind, protoreflect.GroupKind:
		return known.message(f.Message())
	case protoreflect.EnumKind:
		s, values := &schema{Type: "string"}, f.Enum().Values()
		for i := range values.Len() {
			s.Enum = append(s.Enum, string(values.Get(i).Name()))
		}
		return s
	case protoreflect.BoolKind:
		return &schema{Type: "boolean"}
	case protoreflect.StringKind:
		return &schema{Type: "string"}
	case protoreflect.BytesKind:
		return &schema{Type: "string", Format: "byte"}
	case protoreflect.FloatKind, protoreflect.DoubleKind:
		return &schema{Type: "number"}
	default:
		// JSON carries integers of 64 bits as strings.
		if strings.HasSuffix(kind.String(), "64") {
			return &schema{Type: "string", Format: kind.String()}
		}
		return &schema{Type: "integer", Format: kind.String()}
	}
}

// parameters flattens a request into query parameters, such as pagination.limit.
func (known schemas) parameters(m protoreflect.MessageDescriptor, prefix string) (list []parameter) {
	for i := range m.Fields().Len() {
		switch f := m.Fields().Get(i); {
		case f.Message() == nil:
			list = append(list, parameter{Name: prefix + string(f.Name()), In: "query", Schema: known.field(f)})
		case prefix == "" && f.Cardinality() != protoreflect.Repeated:
			list = append(list, known.parameters(f.Message(), string(f.Name())+".")...)
		}
	}
	return list
}
