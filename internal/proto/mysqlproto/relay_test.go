package mysqlproto

import (
	"bufio"
	"io"
	"strings"
	"testing"
)

func TestAResetRestoresHowStringsAreRead(t *testing.T) {
	const ok = "\x07\x00\x00\x01" + "\x00\x00\x00\x02\x00\x00\x00"
	r := &relay{
		client: &peer{to: bufio.NewWriter(io.Discard)},
		server: &server{peer: &peer{from: bufio.NewReader(strings.NewReader(ok)), to: bufio.NewWriter(io.Discard)}},
		status: noBackslashEscapes,
	}
	if err := r.pass([]byte{comResetConnection}); err != nil || r.status&noBackslashEscapes != 0 {
		t.Errorf("the status is %b (%v)", r.status, err)
	}
}
