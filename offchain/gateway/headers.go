package gateway

import (
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// listOf returns the items of a header that is a list, whether they come on one line or on several.
func listOf(r *http.Request, name string) (items []string) {
	for _, line := range r.Header.Values(name) {
		for item := range strings.SplitSeq(line, ",") {
			if item = strings.TrimSpace(item); item != "" {
				items = append(items, item)
			}
		}
	}
	return items
}

func hasTag(list []string, tag string) bool {
	return slices.Contains(list, tag) || slices.Contains(list, "*")
}

// weightOf is how much a request's Accept wants a media type, from 0 to 1. Wildcards do not count.
func weightOf(r *http.Request, mediaType string) float64 {
	for _, item := range listOf(r, "Accept") {
		listed, parameters, err := mime.ParseMediaType(item)
		if err != nil || listed != mediaType {
			continue
		}
		weight, err := strconv.ParseFloat(parameters["q"], 64)
		if err != nil {
			return 1
		}
		return weight
	}
	return 0
}

// wantsJSON is for an answer that is otherwise a page.
func wantsJSON(r *http.Request) bool {
	weight := weightOf(r, "application/json")
	return weight > 0 && weight >= weightOf(r, "text/html")
}

// wantsPage is for an answer that is otherwise JSON.
func wantsPage(r *http.Request) bool {
	return weightOf(r, "text/html") > weightOf(r, "application/json")
}
