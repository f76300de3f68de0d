package pgproto

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/gate/share"
)

func peerOf(input []byte, output io.Writer) *peer {
	return newPeer(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(input), output})
}

// Whatever a client opens with, only allowed settings are taken from it.
func FuzzOpening(f *testing.F) {
	for _, options := range []string{`-c search_path=a\ b --lock-timeout=1`, "-crole=admin", "-c"} {
		packet, _ := (&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: map[string]string{"options": options}}).Encode(nil)
		f.Add(packet)
	}
	f.Add([]byte("\x00\x00\x00\x08\x04\xd2\x16\x2f\x00\x00\x00\x10\x04\xd2\x16\x2e12345678"))
	f.Fuzz(func(t *testing.T, input []byte) {
		first, _ := readOpening(peerOf(input, io.Discard))
		startup, ok := first.(*pgproto3.StartupMessage)
		if !ok {
			return
		}
		settings, _ := settingsIn(startup.Parameters, nil)
		for name, value := range settings {
			if !slices.Contains(allowedSettings, name) || strings.Contains(value, "\x00") {
				t.Fatalf("took the setting %q = %q", name, value)
			}
		}
	})
}

// Whatever a server sends, the client gets the same bytes, up to the point where they stop making sense.
func FuzzAnswers(f *testing.F) {
	f.Add([]byte("C\x00\x00\x00\x0cPREPARE\x00Z\x00\x00\x00\x05I"))
	f.Add([]byte("S\x00\x00\x00\x08a\x00b\x00E\x00\x00\x00\x04D\xff\xff\xff\xff"))
	f.Add(append([]byte("D\x00\x00\x20\x04"), make([]byte, 0x2000)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		var got bytes.Buffer
		r := &relay{client: peerOf(nil, &got), server: peerOf(input, io.Discard)}
		betweenMessages, _ := r.passAnswers()
		if err := r.client.out.Flush(); err != nil || !bytes.HasPrefix(input, got.Bytes()) || !betweenMessages && got.Len() != len(input) {
			t.Fatalf("passed on %q: %v", got.Bytes(), err)
		}
	})
}

func TestOptionsAreReadAsTheServerReadsThem(t *testing.T) {
	got, err := parseOptions(`-c search_path=a,\ b  --Lock-Timeout=1s -cTimeZone=UTC`)
	if want := map[string]string{"search_path": "a, b", "lock_timeout": "1s", "timezone": "UTC"}; err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, options := range []string{"-c", "-P", "-d 5", "a=b"} {
		if _, err := parseOptions(options); err == nil {
			t.Errorf("%q was accepted", options)
		}
	}
}

func TestALaterVersionIsNegotiatedDown(t *testing.T) {
	packet, _ := (&pgproto3.StartupMessage{ProtocolVersion: 3<<16 | 9999, Parameters: map[string]string{"_pq_.new": "on"}}).Encode(nil)
	var got bytes.Buffer
	client := peerOf(append([]byte("\x00\x00\x00\x08\x04\xd2\x16\x30\x00\x00\x00\x08\x04\xd2\x16\x2f"), packet...), &got)
	first, err := readOpening(client)
	if err != nil {
		t.Fatal(err)
	}
	version, err := negotiate(client, first.(*pgproto3.StartupMessage))
	_ = client.out.Flush()
	if want := "NNv\x00\x00\x00\x15\x00\x03\x00\x02\x00\x00\x00\x01_pq_.new\x00"; err != nil || version != pgproto3.ProtocolVersion32 || got.String() != want {
		t.Errorf("got version %x, %q, %v", version, got.String(), err)
	}
}

func TestPreparedStatementsCountAgainstTheShare(t *testing.T) {
	limit := share.Amount{Memory: 1 << 20}
	pool := share.NewPool(share.Limits{Grant: limit, Group: limit, All: limit}, func(string) error { return nil })
	claim := pool.Claim(share.Taker{Grant: "grant"})
	n, large := newNames(&claim), &source{text: strings.Repeat("x", 600<<10)}
	prepare := func(name string) error { return n.expect(change{name: statementName(name), source: large}) }
	if err := prepare("rejected"); err != nil {
		t.Fatal(err)
	}
	n.settle(batch{failed: true})
	if err := prepare("kept"); err != nil {
		t.Fatalf("a statement that the server rejected still counts: %v", err)
	}
	n.settle(batch{confirmed: 1})
	if prepare("second") == nil {
		t.Fatal("a statement was remembered beyond the share")
	}
	if err := n.expect(change{removesAll: true}); err != nil {
		t.Fatal(err)
	}
	n.settle(batch{confirmed: 1})
	if pool.MemoryInUse() != 0 || n.memory.used != 0 {
		t.Errorf("%d bytes are counted after all was deallocated", n.memory.used)
	}
}
