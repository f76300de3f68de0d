package e2e

import (
	"bufio"
	"net/url"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"
)

// connected is a running `keyvalet connect`.
type connected struct {
	*url.URL
	token, grantID string
	cmd            *exec.Cmd
}

// connectServer starts `keyvalet connect` with the flags, and stops it when the test ends.
func (b *broker) connectServer(flags ...string) connected {
	b.t.Helper()
	var stderr strings.Builder
	cmd := b.command(append([]string{"connect"}, flags...)...)
	cmd.Stderr = &stderr
	stdout := bufio.NewReader(must(cmd.StdoutPipe()))
	must(0, cmd.Start())
	line, err := stdout.ReadString('\n')
	if err != nil {
		_ = cmd.Wait()
		b.t.Fatalf("keyvalet connect printed no URL: %s", stderr.String())
	}
	b.t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	c := connected{URL: must(url.Parse(strings.TrimSpace(line))), cmd: cmd}
	c.token, _ = c.User.Password()
	c.grantID = b.me(c.token).wantStatus(200).get("grantId").Str
	return c
}

// statements returns the audit log's lines for what was asked of a protocol's servers, without those for the connections themselves.
func (b *broker) statements(protocol string) (lines []gjson.Result) {
	b.t.Helper()
	for _, line := range b.audit("call") {
		if line.Get("protocol").Str == protocol && line.Get("connection").Exists() {
			lines = append(lines, line)
		}
	}
	return lines
}

// wantNowhere fails if a secret is in the audit log or the broker's own log.
func (b *broker) wantNowhere(t *testing.T, secrets ...string) {
	t.Helper()
	lacks(t, b.operate("GET", "/api/audit", nil).body+b.log(), secrets...)
}
