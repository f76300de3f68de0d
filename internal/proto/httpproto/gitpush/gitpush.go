// Package gitpush reads the head of a git push, which lists the refs to change, and writes the report with which a push is refused.
//
// It knows git's own protocol and nothing of HTTP. It accepts only what git itself sends, and so less than git's server does.
package gitpush

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// MaxHeadBytes bounds the head of a push. It has room for about 15,000 refs.
const MaxHeadBytes = 2 << 20

const (
	lengthDigits = 4
	maxPacket    = 65520
	flush        = "0000"
)

var errMalformed = errors.New("it does not begin as a git push does")

// Head is what a push says before its pack.
type Head struct {
	// Refs lists the refs that the push creates, moves or deletes. It is empty for the probe that git sends before a large push.
	Refs         []string
	capabilities []string
}

// packets reads git's packets, each of which begins with its length in hex.
type packets struct {
	source io.Reader
	read   int
}

// next returns a packet's line, up to any NUL, and the capabilities that follow the NUL. At a flush packet it returns io.EOF.
func (p *packets) next() (line, capabilities string, _ error) {
	var digits [lengthDigits]byte
	if _, err := io.ReadFull(p.source, digits[:]); err != nil {
		return "", "", errMalformed
	}
	if string(digits[:]) == flush {
		return "", "", io.EOF
	}
	length, err := strconv.ParseUint(string(digits[:]), 16, 16)
	if err != nil || length <= lengthDigits || length > maxPacket {
		return "", "", errMalformed
	}
	if p.read += int(length); p.read > MaxHeadBytes {
		return "", "", fmt.Errorf("its list of refs is longer than %d MiB", MaxHeadBytes>>20)
	}
	data := make([]byte, length-lengthDigits)
	if _, err := io.ReadFull(p.source, data); err != nil {
		return "", "", errMalformed
	}
	line, capabilities, _ = strings.Cut(string(data), "\x00")
	return line, capabilities, nil
}

// ReadHead reads a push up to the end of its commands, and not a byte further. Its errors are phrases that finish a sentence.
func ReadHead(source io.Reader) (*Head, error) {
	head, p := &Head{}, &packets{source: source}
	signed := false
	for {
		line, capabilities, err := p.next()
		if errors.Is(err, io.EOF) {
			return head, nil
		}
		if err != nil {
			return nil, err
		}
		head.capabilities = append(head.capabilities, strings.Fields(capabilities)...)
		line = strings.TrimSuffix(line, "\n")
		id, isShallow := strings.CutPrefix(line, "shallow ")
		switch {
		case isShallow && isObjectID(id):
		case line == "push-cert" && signed:
			// The server would join the two certificates, and so could find a command that neither has.
			err = errMalformed
		case line == "push-cert":
			signed = true
			err = head.readCertificate(p)
		default:
			err = head.addCommand(line)
		}
		if err != nil {
			return nil, err
		}
	}
}

// addCommand reads "OLD NEW REF".
func (h *Head) addCommand(line string) error {
	parts := strings.SplitN(line, " ", 3)
	if len(parts) != 3 || !isObjectID(parts[0]) || !isObjectID(parts[1]) || parts[2] == "" || strings.ContainsFunc(parts[2], func(r rune) bool { return r <= ' ' }) {
		return errMalformed
	}
	h.Refs = append(h.Refs, parts[2])
	return nil
}

// isObjectID reports whether text is the id of an object, in SHA-1 or SHA-256.
func isObjectID(text string) bool {
	return (len(text) == 40 || len(text) == 64) && strings.Trim(text, "0123456789abcdefABCDEF") == ""
}

// readCertificate reads a signed push, whose commands are inside its certificate.
//
// The server joins the certificate's packets, so a command can be split among them. It then takes as commands all lines from the
// first blank one to the last that begins a signature. To leave no doubt about where that is, every line that has the form
// of a command counts as one here, wherever it stands.
func (h *Head) readCertificate(p *packets) error {
	var certificate strings.Builder
	for {
		line, afterNUL, err := p.next()
		if errors.Is(err, io.EOF) || afterNUL != "" {
			return errMalformed
		}
		if err != nil {
			return err
		}
		if line == "push-cert-end\n" {
			break
		}
		certificate.WriteString(line)
	}
	for line := range strings.SplitSeq(certificate.String(), "\n") {
		if first, _, hasSpace := strings.Cut(line, " "); hasSpace && isObjectID(first) {
			if err := h.addCommand(line); err != nil {
				return err
			}
		}
	}
	return nil
}

// Refusal returns the report that makes git show each ref as rejected, with its reason. The advice is shown once, above them.
// It returns nil if the client asked for no report.
func (h *Head) Refusal(reason func(ref string) string, advice string) []byte {
	if !slices.Contains(h.capabilities, "report-status") && !slices.Contains(h.capabilities, "report-status-v2") {
		return nil
	}
	var report bytes.Buffer
	writePacket(&report, "unpack ok\n")
	for _, ref := range h.Refs {
		writePacket(&report, "ng "+ref+" "+oneLine(reason(ref))+"\n")
	}
	report.WriteString(flush)
	if !slices.Contains(h.capabilities, "side-band-64k") {
		return report.Bytes()
	}
	// With a side band, the report travels in band 1 and text for the user in band 2.
	var banded bytes.Buffer
	writePacket(&banded, "\x02"+oneLine(advice)+"\n")
	for piece := range slices.Chunk(report.Bytes(), maxPacket-lengthDigits-1) {
		writePacket(&banded, "\x01"+string(piece))
	}
	banded.WriteString(flush)
	return banded.Bytes()
}

func writePacket(to *bytes.Buffer, data string) {
	data = data[:min(len(data), maxPacket-lengthDigits)]
	fmt.Fprintf(to, "%04x%s", len(data)+lengthDigits, data)
}

// oneLine keeps a text from ending its line or controlling the user's terminal.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || 0x7f <= r && r < 0xa0 {
			return ' '
		}
		return r
	}, text)
}
