package meter

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/tidwall/gjson"
)

// HideUsageEvent removes from a chat stream the event that has usage and no choices. The broker asked for that event, and the caller did not.
// Each line is passed on as soon as it is whole. A line that is too long to be the usage event is passed on as it arrives.
func HideUsageEvent(stream io.Reader) io.Reader {
	return &hider{lines: bufio.NewReaderSize(stream, 4<<10)}
}

type hider struct {
	lines *bufio.Reader
	ready []byte
	err   error
	// partial is set in the middle of a long line. dropped is set from a removed event until the blank line that ends it.
	partial, dropped bool
}

func isUsageEvent(line []byte) bool {
	data, ok := bytes.CutPrefix(line, []byte("data:"))
	// The two plain searches rule out nearly every event without parsing it, even from providers that repeat the usage in each one.
	return ok && !bytes.Contains(data, []byte(`choices":[{`)) && bytes.Contains(data, []byte(`_tokens"`)) &&
		gjson.GetBytes(data, "usage").IsObject() && !gjson.GetBytes(data, "choices.0").Exists() && !gjson.GetBytes(data, "error").Exists()
}

func (h *hider) Read(p []byte) (n int, _ error) {
	for n < len(p) {
		if len(h.ready) == 0 {
			if buffered, _ := h.lines.Peek(h.lines.Buffered()); h.err != nil || n > 0 && bytes.IndexByte(buffered, '\n') < 0 {
				return n, h.err
			}
			h.next()
		}
		copied := copy(p[n:], h.ready)
		n, h.ready = n+copied, h.ready[copied:]
	}
	return n, nil
}

func (h *hider) next() {
	line, err := h.lines.ReadSlice('\n')
	whole := !h.partial && err == nil
	if h.partial = errors.Is(err, bufio.ErrBufferFull); !h.partial {
		h.err = err
	}
	switch {
	case whole && isUsageEvent(line):
		h.dropped = true
	case whole && h.dropped && len(bytes.TrimSpace(line)) == 0:
		h.dropped = false
	default:
		h.ready, h.dropped = line, false
	}
}
