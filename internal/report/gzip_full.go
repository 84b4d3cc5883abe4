//go:build !small

package report

import (
	"compress/gzip"
	"io"
)

func newGzipWriter(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }
