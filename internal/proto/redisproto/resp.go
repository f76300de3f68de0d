package redisproto

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// bounds limit one command.
type bounds struct {
	words, bytes int
	// take is told of each word's size before the word is read. It may be nil.
	take func(bytes int) error
}

// wordOverhead is what a word costs in memory besides its bytes.
const wordOverhead = 32

func errMalformed(why string) error {
	return fault.Invalid("the command is not valid RESP: %s", why).Try("use a Redis client")
}

// readLine returns a line without its ending. It is valid until the next read, and at most as long as the reader's buffer.
func readLine(r *bufio.Reader) ([]byte, error) {
	line, err := r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, errMalformed("a line is too long")
	}
	return bytes.TrimRight(line, "\r\n"), err
}

// readCommand returns the words of the next command that has any.
func readCommand(r *bufio.Reader, limit bounds) (words []string, _ error) {
	for len(words) == 0 {
		line, err := readLine(r)
		switch {
		case err != nil:
			return nil, err
		case bytes.HasPrefix(line, []byte("*")):
			if words, err = readWords(r, string(line[1:]), limit); err != nil {
				return nil, err
			}
		case bytes.ContainsAny(line, `"'`):
			return nil, errMalformed("an inline command may have no quotes")
		default:
			words = strings.Fields(string(line))
		}
	}
	return words, nil
}

func readWords(r *bufio.Reader, countText string, limit bounds) (words []string, _ error) {
	tooLarge := func() error {
		return fault.New(fault.TooLarge, "the command has more than %d words or %d KiB", limit.words, limit.bytes>>10).Try("split it into several")
	}
	count, err := strconv.Atoi(countText)
	if err != nil {
		return nil, errMalformed("its number of words is no number")
	}
	if count > limit.words {
		return nil, tooLarge()
	}
	left := limit.bytes
	for range count {
		line, err := readLine(r)
		if err != nil {
			return nil, err
		}
		sizeText, isBulk := bytes.CutPrefix(line, []byte("$"))
		size, err := strconv.Atoi(string(sizeText))
		if !isBulk || err != nil || size < 0 {
			return nil, errMalformed("a word has no length")
		}
		if left -= size; left < 0 {
			return nil, tooLarge()
		}
		if limit.take != nil {
			if err := limit.take(size + wordOverhead); err != nil {
				return nil, err
			}
		}
		var word strings.Builder
		word.Grow(size + 2)
		if err := copyBytes(&word, r, size+2); err != nil {
			return nil, err
		}
		if !strings.HasSuffix(word.String(), "\r\n") {
			return nil, errMalformed("a word is longer than it says")
		}
		words = append(words, word.String()[:size])
	}
	return words, nil
}

// copyBytes copies exactly so many bytes, through no other buffer than the reader's own.
func copyBytes(w io.Writer, r *bufio.Reader, count int) error {
	for count > 0 {
		piece, err := r.Peek(min(count, r.Size()))
		if err != nil {
			return err
		}
		if _, err := w.Write(piece); err != nil {
			return err
		}
		count -= len(piece)
		_, _ = r.Discard(len(piece)) // These bytes are in the buffer.
	}
	return nil
}

// writeCommand sends a command in RESP, however the client wrote it, so the server reads exactly the words that were checked.
func writeCommand(w *bufio.Writer, words ...string) error {
	// A bufio.Writer keeps its first error, which Flush returns.
	_, _ = w.WriteString("*" + strconv.Itoa(len(words)) + "\r\n")
	for _, word := range words {
		_, _ = w.WriteString("$" + strconv.Itoa(len(word)) + "\r\n")
		_, _ = w.WriteString(word)
		_, _ = w.WriteString("\r\n")
	}
	return w.Flush()
}
