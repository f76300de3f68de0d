package gitpush

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// framed makes a packet of each line, and a flush of each empty one.
func framed(lines ...string) string {
	var stream strings.Builder
	for _, line := range lines {
		if line == "" {
			stream.WriteString("0000")
		} else {
			fmt.Fprintf(&stream, "%04x%s", len(line)+4, line)
		}
	}
	return stream.String()
}

const (
	someID = "1111111111111111111111111111111111111111"
	// deletes begins a command that needs no pack.
	deletes     = someID + " 0000000000000000000000000000000000000000 "
	withReport  = "\x00report-status"
	certStart   = "push-cert" + withReport
	certHeader  = "certificate version 0.1\npusher Ada\n\n"
	signature   = "-----BEGIN PGP SIGNATURE-----\n"
	certEnd     = "push-cert-end\n"
	mainRef     = "refs/heads/main"
	agentRef    = "refs/heads/agent/x"
	bothRefs    = agentRef + " " + mainRef
	notAccepted = "an error"
)

// heads has the refs that ReadHead reports for each stream, and the refs on which git's server acts.
var heads = []struct{ name, stream, reported, inGit string }{
	{"a probe", framed(""), "", ""},
	{"two commands", framed(deletes+agentRef+withReport, deletes+mainRef+"\n", ""), bothRefs, bothRefs},
	{"late capabilities", framed(deletes+agentRef, deletes+mainRef+withReport, ""), bothRefs, bothRefs},
	{"shallow lines anywhere", framed("shallow "+someID+"\n", deletes+agentRef+withReport, "shallow "+someID, deletes+mainRef, ""), bothRefs, bothRefs},
	{"a certificate", framed(certStart, certHeader, deletes+agentRef+"\n", signature, certEnd, ""), agentRef, agentRef},
	{"a command in two packets", framed(certStart, certHeader, deletes[:20], deletes[20:]+mainRef+"\n", signature, certEnd, ""), mainRef, mainRef},
	{"a command in two certificates", framed(certStart, certHeader, deletes[:20], certEnd, certStart, deletes[20:]+mainRef+"\n", signature, certEnd, ""), notAccepted, mainRef},
	{"a certificate that a flush ends", framed(certStart, certHeader, deletes+mainRef+"\n", ""), notAccepted, mainRef},
	{"text behind a NUL in a certificate", framed(certStart, certHeader, deletes+"refs/heads/\x00agent/", "main\n", certEnd, ""), notAccepted, mainRef},
	{"a delimiter in place of the flush", framed(deletes+mainRef+withReport) + "0001", notAccepted, mainRef},
	{"an empty packet", "0004" + framed(deletes+mainRef+withReport, ""), notAccepted, ""},
	{"a short id", framed(deletes[1:]+mainRef+withReport, ""), notAccepted, ""},
	{"no flush", framed(deletes + mainRef + withReport), notAccepted, ""},
	{"half a packet", framed(deletes + mainRef)[:50], notAccepted, ""},
	{"nothing", "", notAccepted, ""},
}

func TestReadHeadReportsRefsAndLeavesThePackUnread(t *testing.T) {
	for _, c := range heads {
		source := strings.NewReader(c.stream + "PACK")
		head, err := ReadHead(iotest.OneByteReader(source))
		got := notAccepted
		if err == nil {
			got = strings.Join(head.Refs, " ")
		}
		if got != c.reported || err == nil && source.Len() != len("PACK") {
			t.Errorf("%s: got %q with %d bytes left, want %q", c.name, got, source.Len(), c.reported)
		}
	}
}

func TestReadHeadBoundsAnEndlessList(t *testing.T) {
	source := strings.NewReader(strings.Repeat(framed(deletes+mainRef), 2*MaxHeadBytes/len(deletes)) + "0000")
	if _, err := ReadHead(source); err == nil || source.Size()-int64(source.Len()) > MaxHeadBytes+lengthDigits {
		t.Errorf("got %v with %d of %d bytes left", err, source.Len(), source.Size())
	}
}

var serverCommand = regexp.MustCompile(`(?s)^(?:[[:xdigit:]]{40} [[:xdigit:]]{40}|[[:xdigit:]]{64} [[:xdigit:]]{64}) (.*)$`)

// refsInServer is a model of how git's server reads a head. Where the server would stop with an error, the model goes on, and so may find more refs.
func refsInServer(stream string) (refs []string) {
	var lines []string
	certificate, inCertificate := "", false
	for len(stream) >= 4 {
		length, err := strconv.ParseUint(stream[:4], 16, 16)
		if err != nil || length < 4 || int(length) > len(stream) {
			break
		}
		packet := stream[4:length]
		stream = stream[length:]
		if !inCertificate {
			packet = strings.TrimSuffix(packet, "\n")
		}
		line, _, _ := strings.Cut(packet, "\x00")
		switch {
		case inCertificate && line == certEnd:
			inCertificate = false
		case inCertificate:
			certificate += line
		case line == "push-cert":
			inCertificate = true
		default:
			lines = append(lines, line)
		}
	}
	_, commands, _ := strings.Cut(certificate, "\n\n")
	for _, line := range append(lines, strings.Split(commands, "\n")...) {
		// The server refuses a ref with a line feed in it.
		if match := serverCommand.FindStringSubmatch(line); match != nil && !strings.Contains(match[1], "\n") {
			refs = append(refs, match[1])
		}
	}
	return refs
}

// This ties the table, and the model that the fuzz test relies on, to git itself.
func TestGitsServerSeesWhatTheModelSees(t *testing.T) {
	repository := t.TempDir()
	if exec.Command("git", "init", "-q", "--bare", "--object-format=sha1", repository).Run() != nil {
		storetest.Missing(t, "git")
	}
	reportLine := regexp.MustCompile(`(?:ok|ng) (refs/\S+)`)
	for _, c := range heads {
		server := exec.Command("git", "receive-pack", "--stateless-rpc", repository)
		server.Stdin = strings.NewReader(c.stream)
		report, _ := server.Output() // A server that stops with an error reports no ref.
		var refs []string
		for _, match := range reportLine.FindAllStringSubmatch(string(report), -1) {
			refs = append(refs, match[1])
			if !slices.Contains(refsInServer(c.stream), match[1]) {
				t.Errorf("%s: the model misses %s", c.name, match[1])
			}
		}
		if got := strings.Join(refs, " "); got != c.inGit {
			t.Errorf("%s: git acted on %q, want %q", c.name, got, c.inGit)
		}
	}
}

func FuzzReadHeadReportsEveryRefThatTheServerSees(f *testing.F) {
	for _, c := range heads {
		f.Add(c.stream)
	}
	f.Add(certStart + "|" + certHeader + "|" + deletes + "|" + mainRef + "\n|" + certEnd + "|")
	f.Add(strings.Repeat("a", 64) + " " + strings.Repeat("0", 64) + " " + mainRef + withReport + "|")
	f.Fuzz(func(t *testing.T, text string) {
		// A mutation seldom keeps the lengths right, so the text is also tried as packets with a bar between them.
		for _, stream := range []string{text, framed(strings.Split(text, "|")...)} {
			head, err := ReadHead(strings.NewReader(stream))
			if err != nil {
				continue
			}
			for _, ref := range refsInServer(stream) {
				if !slices.Contains(head.Refs, ref) {
					t.Fatalf("the server sees %q in %q, and only %q were reported", ref, stream, head.Refs)
				}
			}
		}
	})
}

func TestRefusalHasTheFormThatTheClientAskedFor(t *testing.T) {
	report := framed("unpack ok\n", "ng "+mainRef+" not  [2Jhere\n", "")
	for capabilities, want := range map[string]string{
		"report-status":                  report,
		"report-status-v2 side-band-64k": framed("\x02ask first\n", "\x01"+report, ""),
		"side-band-64k":                  "",
	} {
		head, err := ReadHead(strings.NewReader(framed(deletes+mainRef+"\x00"+capabilities, "")))
		if err != nil {
			t.Fatal(err)
		}
		if got := string(head.Refusal(func(string) string { return "not\n\x1b[2Jhere" }, "ask\rfirst")); got != want {
			t.Errorf("%s: got %q, want %q", capabilities, got, want)
		}
	}
}

func TestALongRefusalIsSplitAmongPackets(t *testing.T) {
	head := &Head{Refs: slices.Repeat([]string{mainRef}, 10_000), capabilities: []string{"report-status", "side-band-64k"}}
	banded := &packets{source: strings.NewReader(string(head.Refusal(func(string) string { return "no" }, "")))}
	var report strings.Builder
	line, _, err := banded.next()
	for ; err == nil; line, _, err = banded.next() {
		if piece, inReport := strings.CutPrefix(line, "\x01"); inReport {
			report.WriteString(piece)
		}
	}
	if refused := strings.Count(report.String(), "ng "+mainRef+" no\n"); !errors.Is(err, io.EOF) || refused != len(head.Refs) {
		t.Errorf("got %d refs and %v", refused, err)
	}
}
