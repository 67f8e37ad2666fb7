// Package openapi describes a node's REST routes in OpenAPI 3.0. It reads the proto descriptors that
// the routes were generated from, so the two cannot drift apart.
package openapi

import (
	"cmp"
	"encoding/json"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
)

type document struct {
	OpenAPI string `json:"openapi"`
	Info    struct {
		Title   string `json:"title"`
		Version string `json:"version"`
	} `json:"info"`
	// Paths has the operations by path and then by verb.
	Paths      map[string]map[string]operation `json:"paths"`
	Components struct {
		Schemas schemas `json:"schemas"`
	} `json:"components"`
}

type operation struct {
	ID          string          `json:"operationId"`
	Summary     string          `json:"summary"`
	Tags        []string        `json:"tags"`
	Parameters  []parameter     `json:"parameters,omitempty"`
	RequestBody *body           `json:"requestBody,omitempty"`
	Responses   map[string]body `json:"responses"`
}

type parameter struct {
	Name     string  `json:"name"`
	In       string  `json:"in"`
	Required bool    `json:"required,omitempty"`
	Schema   *schema `json:"schema"`
}

type body struct {
	Description string           `json:"description"`
	Content     map[string]media `json:"content"`
}

type media struct {
	Schema *schema `json:"schema"`
}

func jsonBody(description string, s *schema) body {
	return body{description, map[string]media{"application/json": {s}}}
}

// Handler serves the description of each method that has an HTTP rule and for whose gRPC path served
// is true. It does its work at the first request.
func Handler(
	title, version string, files func() (*protoregistry.Files, error), served func(method string) bool,
) http.Handler {
	build := sync.OnceValues(func() ([]byte, error) {
		registry, err := files()
		if err != nil {
			return nil, err
		}
		d := &document{OpenAPI: "3.0.3", Paths: map[string]map[string]operation{}}
		d.Info.Title, d.Info.Version, d.Components.Schemas = title, cmp.Or(version, "devel"), schemas{}
		for _, method := range methods(registry) {
			if served("/" + string(method.Parent().FullName()) + "/" + string(method.Name())) {
				d.add(method)
			}
		}
		return json.Marshal(d)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		text, err := build()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Access-Control-Allow-Origin", "*")
		_, _ = w.Write(text) // fails only if the reader has gone
	})
}

func methods(registry *protoregistry.Files) (all []protoreflect.MethodDescriptor) {
	for file := range registry.RangeFiles {
		for s := range file.Services().Len() {
			list := file.Services().Get(s).Methods()
			for m := range list.Len() {
				all = append(all, list.Get(m))
			}
		}
	}
	return all
}

// httpRule decodes the options afresh, as they may have been read before the extension was known.
func httpRule(method protoreflect.MethodDescriptor) *annotations.HttpRule {
	var options descriptorpb.MethodOptions
	if encoded, err := proto.Marshal(method.Options()); err != nil || proto.Unmarshal(encoded, &options) != nil {
		return nil
	}
	rule, _ := proto.GetExtension(&options, annotations.E_Http).(*annotations.HttpRule)
	return rule
}

var variable = regexp.MustCompile(`\{(\w+)(=[^}]*)?\}`)

func (d *document) add(method protoreflect.MethodDescriptor) {
	rule := httpRule(method)
	verb, path := "get", rule.GetGet()
	if path == "" {
		verb, path = "post", rule.GetPost()
	}
	if path == "" {
		return
	}
	known, service := d.Components.Schemas, method.Parent().FullName()
	op := operation{
		ID:      strings.ReplaceAll(string(method.FullName()), ".", "_"),
		Summary: string(method.Name()), Tags: []string{string(service.Parent())},
		Responses: map[string]body{
			"200":     jsonBody("The answer.", known.message(method.Output())),
			"default": jsonBody("An error.", known.failure()),
		},
	}
	var inPath []string
	for _, match := range variable.FindAllStringSubmatch(path, -1) {
		inPath = append(inPath, match[1])
	}
	for _, p := range known.parameters(method.Input(), "") {
		p.Required = slices.Contains(inPath, p.Name)
		if p.Required {
			p.In = "path"
		}
		if p.Required || verb == "get" {
			op.Parameters = append(op.Parameters, p)
		}
	}
	if verb == "post" {
		op.RequestBody = new(jsonBody("The request.", known.message(method.Input())))
	}
	path = variable.ReplaceAllString(path, "{$1}")
	if d.Paths[path] == nil {
		d.Paths[path] = map[string]operation{}
	}
	d.Paths[path][verb] = op
}
