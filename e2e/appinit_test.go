package e2e

import (
	"os"
	"strings"
	"testing"
)

func TestAppInitFillsAnEmptySecretOfAWindowsFile(t *testing.T) {
	b := signinBroker(t, "apps")
	file := b.write(".env", "\uFEFFPORT=3000\r\nAUTH_AI_SECRET=\r\n")
	b.cli("app", "init")
	rest, secret, _ := strings.Cut(string(must(os.ReadFile(file))), "AUTH_AI_SECRET=")
	equal(t, "the rest of the file", rest, "\uFEFFPORT=3000\r\n")
	b.beginSignIn(secretHeader, strings.TrimSuffix(secret, "\r\n")).wantStatus(200)
}
