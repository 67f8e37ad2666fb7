package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
)

func TestEcosystemReflection(t *testing.T) {
	n := sharedDevnet(t)
	conn, err := grpc.NewClient(n.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	defer conn.Close()
	// The two versions have the same messages.
	for _, version := range []string{"v1", "v1alpha"} {
		stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, "/grpc.reflection."+version+".ServerReflection/ServerReflectionInfo")
		require.NoError(t, err)
		ask := func(request *reflectionpb.ServerReflectionRequest) *reflectionpb.ServerReflectionResponse {
			response := &reflectionpb.ServerReflectionResponse{}
			require.NoError(t, stream.SendMsg(request))
			require.NoError(t, stream.RecvMsg(response))
			require.Nil(t, response.GetErrorResponse(), "%s: %v", version, request)
			return response
		}
		services := ask(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_ListServices{}}).String()
		files := map[string]*descriptorpb.FileDescriptorProto{}
		var take func(*reflectionpb.ServerReflectionResponse)
		take = func(response *reflectionpb.ServerReflectionResponse) {
			for _, encoded := range response.GetFileDescriptorResponse().GetFileDescriptorProto() {
				file := &descriptorpb.FileDescriptorProto{}
				require.NoError(t, proto.Unmarshal(encoded, file))
				files[file.GetName()] = file
				for _, name := range file.GetDependency() {
					if files[name] == nil {
						take(ask(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_FileByFilename{FileByFilename: name}}))
					}
				}
			}
		}
		for _, service := range []string{"nilchain.nilstore.v1.Query", "nilchain.availability.v1.Query"} {
			require.Contains(t, services, service)
			take(ask(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service}}))
		}
		resolved, err := protodesc.NewFiles(&descriptorpb.FileDescriptorSet{File: slices.Collect(maps.Values(files))})
		require.NoError(t, err, version)
		_, err = resolved.FindDescriptorByName("nilchain.nilstore.v1.Deal")
		require.NoError(t, err)
	}
}

func TestEcosystemOpenAPI(t *testing.T) {
	n := sharedDevnet(t)
	var description struct {
		Paths      map[string]map[string]json.RawMessage
		Components struct {
			Schemas map[string]struct{ Properties map[string]json.RawMessage }
		}
	}
	answer := n.fetch("GET", n.REST+"/openapi.json", nil)
	answer.decode(http.StatusOK, &description)
	for _, reference := range regexp.MustCompile(`"#/components/schemas/([^"]+)"`).FindAllSubmatch(answer.body, -1) {
		_, found := description.Components.Schemas[string(reference[1])]
		require.True(t, found, "%s is not described", reference[1])
	}
	var routes []string
	for path, operations := range description.Paths {
		for verb := range operations {
			routes = append(routes, verb+" "+path)
			if strings.HasPrefix(path, "/nilchain/") {
				got := n.fetch(strings.ToUpper(verb), n.REST+regexp.MustCompile(`\{.*?}`).ReplaceAllString(path, "1"), nil)
				require.NotContains(t, string(got.body), "Not Implemented", path)
			}
		}
	}
	require.Contains(t, routes, "post /cosmos/tx/v1beta1/txs")
	promised, err := os.ReadFile(filepath.Join("..", "..", "..", "proto", "baseline-routes.txt"))
	require.NoError(t, err)
	require.Subset(t, routes, strings.Split(strings.TrimSpace(string(promised)), "\n"))

	var listed struct{ Providers []map[string]json.RawMessage }
	n.fetch("GET", n.REST+"/nilchain/nilstore/v1/providers", nil).decode(http.StatusOK, &listed)
	require.ElementsMatch(t, slices.Collect(maps.Keys(listed.Providers[0])), slices.Collect(maps.Keys(description.Components.Schemas["nilchain.nilstore.v1.Provider"].Properties)))
}

func TestEcosystemCompletion(t *testing.T) {
	for typed, want := range map[string]string{"gate": "gateway", "provider in": "init", "put --dur": "--duration", "tx nilstore canc": "cancel-deal"} {
		out, err := nilchaind(t.Context(), append([]string{"__complete"}, strings.Fields(typed)...)...).Output()
		require.NoError(t, err)
		require.Contains(t, string(out), want+"\t")
	}
	for _, shell := range []string{"bash", "zsh", "fish"} {
		require.Contains(t, newCLI(t).ok("completion", shell), "__complete")
	}
}
