// Package s3error makes the errors that an S3 client is told of, with AWS's codes and statuses.
package s3error

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/versity/versitygw/s3err"
)

// New returns an error with any status.
func New(status int, code, format string, args ...any) error {
	return s3err.APIError{Code: code, Description: fmt.Sprintf(format, args...), HTTPStatusCode: status}
}

// Bad returns an error with the status 400.
func Bad(code, format string, args ...any) error {
	return New(http.StatusBadRequest, code, format, args...)
}

// Missing returns an error with the status 404.
func Missing(code, format string, args ...any) error {
	return New(http.StatusNotFound, code, format, args...)
}

// Argument reports a value that is not allowed.
func Argument(format string, args ...any) error { return Bad("InvalidArgument", format, args...) }

// Request reports a request that makes no sense as a whole.
func Request(format string, args ...any) error { return Bad("InvalidRequest", format, args...) }

// XML reports a document that does not follow its schema.
func XML(format string, args ...any) error { return Bad("MalformedXML", format, args...) }

// Denied reports what the user may not do.
func Denied(format string, args ...any) error {
	return New(http.StatusForbidden, "AccessDenied", format, args...)
}

// Unsupported names a feature of S3 that the worker lacks.
func Unsupported(feature string) error {
	return New(http.StatusNotImplemented, "NotImplemented", "This server does not support %.200s.", feature)
}

// Within says where in a document an error is. It returns nil, or one that is not S3's, as it is.
func Within(place string, err error) error {
	known, ok := errors.AsType[s3err.S3Error](err)
	if !ok {
		return err
	}
	base := known.BaseError()
	return New(base.HTTPStatusCode, base.Code, "%s: %s", place, base.Description)
}
