package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// A stream waits for its next event with a small buffer, because thousands of streams may be open. A download gets a large one.
const smallBuffer, largeBuffer = 2 << 10, 32 << 10

var smallBuffers, largeBuffers = buffersOf(smallBuffer), buffersOf(largeBuffer)

func buffersOf(size int) *sync.Pool {
	return &sync.Pool{New: func() any { return new(make([]byte, size)) }}
}

// relay writes an answer to the caller, each piece as soon as it arrives.
func relay(w http.ResponseWriter, answer *httpproto.Answer) {
	defer answer.Body.Close()
	h := w.Header()
	h["Content-Type"] = nil // Without this, net/http would guess a type for an answer that has none.
	maps.Copy(h, answer.Header)
	w.WriteHeader(answer.Status)
	flush := http.NewResponseController(w).Flush
	// The headers of a stream are sent at once. A gRPC status is the exception: among the headers, it counts only if they end the stream.
	if h["Content-Length"] == nil && h["Grpc-Status"] == nil && flush() != nil {
		return
	}
	for moreIsWaiting := h["Content-Length"] != nil; ; {
		buffers := smallBuffers
		if moreIsWaiting {
			buffers = largeBuffers
		}
		buffer := buffers.Get().(*[]byte)
		n, err := answer.Body.Read(*buffer)
		if n > 0 {
			if _, err := w.Write((*buffer)[:n]); err != nil {
				return
			}
		}
		buffers.Put(buffer)
		moreIsWaiting = n >= smallBuffer
		if errors.Is(err, io.EOF) {
			for name, values := range answer.Trailer {
				h[http.TrailerPrefix+name] = values
			}
			return
		}
		if flush() != nil || err != nil {
			panic(http.ErrAbortHandler) // Aborting is the only way to make the caller see the answer as cut, and not as complete.
		}
	}
}
