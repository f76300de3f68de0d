package scrub

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
)

// Mark stands where something was removed. Where the length is kept, it is cut short or followed by asterisks.
const Mark = "[REDACTED]"

type span struct{ start, end int }

// reader scrubs a stream. It delays only the bytes that could begin a match, and its output does not depend on how the input is cut into reads.
type reader struct {
	*Matcher
	source io.Reader
	err    error
	// delayed has the bytes that were read and not yet passed on. masked is how many of them, from the start, belong to a match that was already found.
	delayed []byte
	masked  int
	// run is the number of masked bytes with which the output so far ends. It says where in Mark the next masked byte is.
	run   int
	spans []span
	// ready is output that has not been read yet; it is a part of buffer.
	ready, buffer []byte
}

// Reader returns source, scrubbed. A nil matcher changes nothing.
func (m *Matcher) Reader(source io.Reader) io.Reader {
	if m == nil {
		return source
	}
	return &reader{Matcher: m, source: source}
}

// String returns text, scrubbed.
func (m *Matcher) String(text string) string {
	if m == nil || m.keepLength && len(text) < MinSecret {
		return text
	}
	r := reader{Matcher: m}
	data := []byte(text)
	r.scan(data)
	if len(r.spans) == 0 {
		return text
	}
	r.rewrite(data, len(data))
	return string(r.ready)
}

// Header scrubs each value, and drops a field whose name contains a pattern in any letter case.
func (m *Matcher) Header(h http.Header) {
	if m == nil {
		return
	}
	all, dirty := make([]byte, 0, 512), false
	for name, values := range h {
		if slices.ContainsFunc(m.patterns, func(p string) bool {
			return len(p) <= len(name) && strings.Contains(strings.ToLower(name), strings.ToLower(p))
		}) {
			delete(h, name)
		}
		for _, value := range values {
			all = append(append(all, value...), '\n')
		}
	}
	m.find(all, func(int, int) { dirty = true })
	if !dirty {
		return
	}
	for _, values := range h {
		for i, value := range values {
			values[i] = m.String(value)
		}
	}
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.ready) == 0 && r.err == nil && len(p) > 0 {
		text, inPlace := r.fill(p)
		r.scan(text)
		end := len(text)
		// Unless the stream has ended in good order, what could begin a match is delayed. If the stream broke, it is never passed on.
		if !errors.Is(r.err, io.EOF) {
			end = r.undecided(text)
		}
		if inPlace && len(r.spans) == 0 && end > 0 {
			r.delayed, r.run = append(r.delayed[:0], text[end:]...), 0
			return end, r.err
		}
		r.rewrite(text, end)
	}
	n := copy(p, r.ready)
	if r.ready = r.ready[n:]; len(r.ready) > 0 {
		return n, nil
	}
	return n, r.err
}

// fill reads more, and returns it behind the delayed bytes. It uses p itself if there is room, so that text without a match is not copied.
func (r *reader) fill(p []byte) (text []byte, inPlace bool) {
	var n int
	if len(r.delayed) > len(p)/2 {
		n, r.err = r.source.Read(p)
		r.delayed = append(r.delayed, p[:n]...)
		return r.delayed, false
	}
	kept := copy(p, r.delayed)
	n, r.err = r.source.Read(p[kept:])
	return p[:kept+n], true
}

func (r *reader) scan(text []byte) {
	r.spans = r.spans[:0]
	if r.masked > 0 {
		r.spans = append(r.spans, span{0, r.masked})
	}
	r.find(text, func(start, end int) { r.spans = append(r.spans, span{start, end}) })
}

// rewrite makes text[:end] ready to be read, with its matches masked, and delays the rest.
func (r *reader) rewrite(text []byte, end int) {
	slices.SortFunc(r.spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	out, at := r.buffer[:0], 0
	clean := func(to int) {
		if to > at {
			out, at, r.run = append(out, text[at:to]...), to, 0
		}
	}
	r.masked = 0
	for _, s := range r.spans {
		if s.start > end {
			break
		}
		for clean(s.start); at < min(s.end, end); at, r.run = at+1, r.run+1 {
			switch {
			case r.keepLength && r.run < len(Mark):
				out = append(out, Mark[r.run])
			case r.keepLength:
				out = append(out, '*')
			case r.run == 0:
				out = append(out, Mark...)
			}
		}
		r.masked = max(r.masked, s.end-end)
	}
	clean(end)
	r.ready, r.buffer, r.delayed = out, out, append(r.delayed[:0], text[end:]...)
}
