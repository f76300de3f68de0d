package chat

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// maxKeptBytes bounds what is kept in memory: one event, or an answer that is converted whole.
const maxKeptBytes = 16 << 20

var (
	errTooLong    = broken("the provider's answer is too large to convert").Try("ask for less output, or for a stream")
	errUnreadable = broken("the provider's answer is not the JSON that it should be")
	errCutShort   = broken("the provider's answer ended before it was complete")
)

func broken(message string) *fault.Error {
	return fault.New(fault.UpstreamUnreachable, "%s", fault.Clip(message, 2000)).Try("call again")
}

// reported returns the error that a provider reports inside an answer whose status was 200.
func reported(event gjson.Result) error {
	return broken(cmp.Or(messageIn(event), "the provider reported an error"))
}

func messageIn(failure gjson.Result) string {
	for _, path := range []string{"error.message", "message", "error_details.message", "detail", "error", "0.error.message"} {
		if text := failure.Get(path).Str; text != "" {
			return text
		}
	}
	return ""
}

// Complaint returns what the body of a provider's error says, or "".
func Complaint(body io.Reader) string {
	// The body only makes the message more helpful, so a failure to read it does not matter.
	text, _ := io.ReadAll(io.LimitReader(body, 64<<10))
	if json.Valid(text) {
		return fault.Clip(messageIn(gjson.ParseBytes(text)), 2000)
	}
	if len(text) > 200 {
		return ""
	}
	return strings.TrimSpace(string(text))
}

// handler takes one JSON value of an answer, and says whether it was the last.
type handler func(gjson.Result) (last bool, _ error)

func (h handler) take(text []byte) (last bool, _ error) {
	// encoding/json checks the text first, because unlike gjson it bounds the depth of nesting.
	if !json.Valid(text) {
		return false, errUnreadable
	}
	return h(gjson.ParseBytes(text))
}

func readWhole(from io.Reader, handle handler) error {
	text, err := io.ReadAll(io.LimitReader(from, maxKeptBytes+1))
	if len(text) > maxKeptBytes {
		return errTooLong
	}
	if err == nil {
		_, err = handle.take(text)
	}
	return err
}

// eventLines splits at LF, CRLF or CR, and never waits to see what follows a CR.
func eventLines() bufio.SplitFunc {
	afterCR, searched := false, 0
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		from := max(start, searched)
		if end := bytes.IndexAny(data[from:], "\r\n"); end >= 0 {
			afterCR, searched = data[from+end] == '\r', 0
			return from + end + 1, data[start : from+end], nil
		}
		searched = len(data)
		if atEOF && len(data) > start {
			searched = 0
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}

// readEvents hands over the data of each server-sent event as soon as it is whole.
func readEvents(from io.Reader, handle handler) error {
	lines := bufio.NewScanner(from)
	lines.Buffer(nil, maxKeptBytes)
	lines.Split(eventLines())
	var data []byte
	dispatch := func() (bool, error) {
		text := bytes.TrimSpace(data)
		data = data[:0]
		if len(text) == 0 || string(text) == "[DONE]" {
			return false, nil
		}
		return handle.take(text)
	}
	for lines.Scan() {
		line := bytes.TrimPrefix(lines.Bytes(), []byte("\uFEFF"))
		switch value, isData := bytes.CutPrefix(line, []byte("data:")); {
		case len(line) == 0:
			if last, err := dispatch(); last || err != nil {
				return err
			}
		case isData || bytes.ContainsAny(line[:1], "{}[] \t\""):
			// Gemini sends an error in a stream as bare JSON, without "data:".
			if data = append(append(data, value...), '\n'); len(data) > maxKeptBytes {
				return errTooLong
			}
		}
	}
	err := lines.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		return errTooLong
	}
	if err == nil {
		_, err = dispatch()
	}
	return err
}
