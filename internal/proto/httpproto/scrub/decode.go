package scrub

import (
	"bufio"
	"compress/zlib"
	"errors"
	"io"
	"slices"
	"strings"

	"compress/flate"
	"compress/gzip"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is the most that HTTP allows (RFC 9659). It bounds the memory that an answer can claim.
const maxZstdWindow = 8 << 20

// maxCodings bounds the layers of compression.
const maxCodings = 2

var decoders = map[string]func(*bufio.Reader) (io.Reader, error){
	"gzip":    gunzip,
	"x-gzip":  gunzip,
	"deflate": inflate,
	"br":      func(r *bufio.Reader) (io.Reader, error) { return brotli.NewReader(r), nil }, //nolint:unparam // the table's type
	// With one worker the decoder starts no goroutine, and so needs no Close.
	"zstd": func(r *bufio.Reader) (io.Reader, error) {
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow), zstd.WithDecoderLowmem(true))
	},
}

func gunzip(r *bufio.Reader) (io.Reader, error) { return gzip.NewReader(r) }

// inflate takes the zlib format that HTTP names, and the bare one that some servers send.
func inflate(r *bufio.Reader) (io.Reader, error) {
	if head, err := r.Peek(2); err == nil && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
		return zlib.NewReader(r)
	}
	return flate.NewReader(r), nil
}

func tokens(values []string) (all []string) {
	for _, value := range values {
		for token := range strings.SplitSeq(value, ",") {
			if token = strings.ToLower(strings.TrimSpace(token)); token != "" {
				all = append(all, token)
			}
		}
	}
	return all
}

// Offer returns the Accept-Encoding header for an upstream: those of the caller's codings that can be undone in little memory.
// The caller gets every answer decompressed, so leaving a coding out takes nothing from the caller.
func Offer(accepted []string) string {
	kept := slices.DeleteFunc(tokens(accepted), func(offer string) bool {
		name, _, _ := strings.Cut(offer, ";")
		name = strings.TrimSpace(name)
		return decoders[name] == nil || largeWindows[name] > 0
	})
	if len(kept) == 0 {
		return "identity"
	}
	return strings.Join(kept, ", ")
}

// largeWindows has, for the codings in which the sender chooses a large window, the most memory that a decoder can need.
var largeWindows = map[string]int64{"zstd": maxZstdWindow + 2<<20, "br": 18 << 20}

// WindowBytes returns the most memory that undoing the codings of a Content-Encoding header can need, beyond a small buffer.
func WindowBytes(contentEncoding []string) (bytes int64) {
	for _, coding := range tokens(contentEncoding) {
		bytes += largeWindows[coding]
	}
	return bytes
}

// ErrCoding means that a body is compressed in a way that cannot be read.
var ErrCoding = errors.New("unknown content coding")

// Decode undoes the codings of a Content-Encoding header, and reports whether there were any. It reads nothing yet.
func Decode(body io.Reader, contentEncoding []string) (_ io.Reader, decoded bool, _ error) {
	codings := slices.DeleteFunc(tokens(contentEncoding), func(c string) bool { return slices.Contains(plainCodings, c) })
	for _, coding := range slices.Backward(codings) {
		if decoders[coding] == nil || len(codings) > maxCodings {
			return nil, false, ErrCoding
		}
		body = &lazy{source: body, open: decoders[coding]}
	}
	return body, len(codings) > 0, nil
}

// plainCodings are the values of Content-Encoding that mean no compression. S3 returns utf-8 and aws-chunked if an object was stored with them.
var plainCodings = []string{"identity", "none", "utf-8", "aws-chunked"}

// lazy opens its decoder at the first read, so that an answer's headers need not wait for its body. An empty body stays empty.
type lazy struct {
	source, decoded io.Reader
	open            func(*bufio.Reader) (io.Reader, error)
}

func (l *lazy) Read(p []byte) (int, error) {
	if l.decoded == nil {
		buffered := bufio.NewReader(l.source)
		if _, err := buffered.Peek(1); err != nil {
			return 0, err
		}
		decoded, err := l.open(buffered)
		if err != nil {
			return 0, err
		}
		l.decoded = decoded
	}
	return l.decoded.Read(p)
}
