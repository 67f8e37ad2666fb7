package gateway

import (
	"mime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestContentTypes(t *testing.T) {
	const latin = "<html><head><meta charset=iso-8859-1></head>caf\xe9"
	for _, c := range [][3]string{
		{latin, "", "text/html"}, {latin, "page.HTML", "text/html"},
		{`<!doctype html><meta http-equiv="Content-Type" content="text/html; charset=windows-1251">`, "", "text/html"},
		{"<html>caf\u00e9", "", "text/html; charset=utf-8"},
		{strings.Repeat("plain ", 2000) + "caf\xe9", "a.txt", "text/plain"},
		{strings.Repeat("\u20ac", sniffBytes)[:sniffBytes], "", "text/plain; charset=utf-8"},
		{"\xff\xfea\x00", "a.txt", "text/plain; charset=utf-16le"},
		{`@charset "iso-8859-1";`, "a.css", "text/css"}, {"let a", "a.mjs", "text/javascript; charset=utf-8"},
		{`<?xml version="1.0" encoding="ISO-8859-1"?><a/>`, "", "text/xml"},
		{`<?xml version="1.0"?><!-- made --><svg xmlns="x">`, "", "image/svg+xml"}, {`{"a": 1}`, "", "application/json"},
		{"\x00\x00\x00\x1cftypavif", "", "image/avif"}, {"\x00\x00\x00\x14ftypqt  ", "", "video/quicktime"}, {"fLaC\x00", "", "audio/flac"},
		{"\x89PNG\r\n\x1a\n", "no-extension", "image/png"}, {"\x00\x01", "a.woff2", "font/woff2"}, {"\x00\x01", "a.", "application/octet-stream"},
	} {
		require.Equal(t, c[2], sniff([]byte(c[0])).contentType(c[1]), "%.60q as %q", c[0], c[1])
	}
}

func TestNameThatIsNotASCIIComesInBothForms(t *testing.T) {
	header := dispositionOf("attachment", "r\u00e9sum\u00e9 \"1\";/x\r\n.pdf")
	require.Contains(t, header, "; filename=\"r\u00e9sum\u00e9 _1_;_x")
	require.NotContains(t, header, "\n")
	_, parameters, err := mime.ParseMediaType(header)
	require.NoError(t, err)
	require.True(t, strings.HasPrefix(parameters["filename"], "r\u00e9sum\u00e9 _1_;_x"))
}
