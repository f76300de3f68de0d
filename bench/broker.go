package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

const (
	operatorToken = "operator-token-for-the-benchmark-0123456789"
	// masterKey keeps the benchmark out of the user's keychain.
	masterKey = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
	// grantLife is the lifetime of the benchmark's grants. The default would end during a long run.
	grantLife = 12 * time.Hour
)

var bearer = catalog.Auth{Type: "header", HeaderName: "Authorization", ValueTemplate: "Bearer {{secret}}"}

// broker is a keyvalet process.
type broker struct {
	*process
	binary, dir, databaseURL string
	// Everything that the broker sends to port 443 reaches one of these two addresses.
	http1Address, http2Address string
}

func build(ctx context.Context, dir string) (string, error) {
	binary := filepath.Join(dir, "keyvalet")
	cmd := exec.CommandContext(ctx, "go", "build", "-o", binary, "github.com/keyvalet/keyvalet/cmd/keyvalet")
	cmd.Env = append(cmd.Environ(), "GOTMPDIR="+dir) // an interrupted build leaves its work behind
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build keyvalet: %w\n%s", err, out)
	}
	return binary, nil
}

func (b *broker) start(ctx context.Context) (err error) {
	name := "sqlite"
	if b.databaseURL != "" {
		name = "postgres"
	}
	command := []string{
		b.binary, "serve", "--data-dir", filepath.Join(b.dir, name), "--listen", anyPort, "--upstream-ca", filepath.Join(b.dir, certFile),
		"--signin", "single", "--connect-to", http2Host + ":443:" + b.http2Address, "--connect-to", "*:443:" + b.http1Address,
	}
	env := []string{"KEYVALET_OPERATOR_TOKEN=" + operatorToken, "KEYVALET_MASTER_KEY=" + masterKey}
	b.process, err = launch(ctx, name, b.dir, command, append(env, "KEYVALET_DATABASE_URL="+b.databaseURL), func(log string) string {
		return strings.TrimPrefix(gjson.Get(log, `..#(msg=="keyvalet is ready").url`).Str, "http://")
	})
	return err
}

// restart starts a new process, whose heap no earlier load has grown, and returns its resident bytes.
func (b *broker) restart(ctx context.Context) (idle int64, err error) {
	b.stop()
	if err := b.start(ctx); err != nil {
		return 0, err
	}
	time.Sleep(300 * time.Millisecond) // for work that follows the ready line
	idle, _, err = b.memory()
	return idle, err
}

// operate calls the operator API and passes each line of the answer to each.
func (b *broker) operate(ctx context.Context, method, path string, body io.Reader, each func(line []byte)) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://"+b.address+path, body)
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+operatorToken)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if err := checkStatus(response); err != nil {
		return fmt.Errorf("%s %s: %w", method, path, err)
	}
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		each(lines.Bytes())
	}
	return lines.Err()
}

func (b *broker) post(ctx context.Context, path string, body object) (answer []byte, err error) {
	text, _ := json.Marshal(body)
	err = b.operate(ctx, "POST", path, bytes.NewReader(text), func(line []byte) { answer = append(answer, line...) })
	return answer, err
}

func (b *broker) store(ctx context.Context, p provider) error {
	credential := object{"id": p.id, "provider": p.id, "secret": upstreamKey}
	if !p.builtIn {
		credential["hosts"] = []string{p.host}
		credential["auth"] = bearer
	}
	if _, err := b.post(ctx, "/aivault/credentials", credential); err != nil || p.builtIn {
		return err
	}
	allow := object{"hosts": []string{p.host}, "methods": []string{"GET", "POST"}, "pathPrefixes": []string{"/"}}
	_, err := b.post(ctx, "/aivault/capabilities", object{"id": p.id + "/all", "provider": p.id, "allow": allow})
	return err
}

func (b *broker) mint(ctx context.Context, grant object) (string, error) {
	request := object{"ttlMs": grantLife.Milliseconds()}
	maps.Copy(request, grant)
	answer, err := b.post(ctx, "/aivault/tokens/proxy", request)
	return gjson.GetBytes(answer, "token").Str, err
}

// checkAudit fails unless each call has its line in the audit log, since speed that comes from dropping records does not count.
func (b *broker) checkAudit(ctx context.Context, calls int) error {
	recorded := 0
	err := b.operate(ctx, "GET", "/api/audit", nil, func(line []byte) {
		if gjson.GetBytes(line, "event").Str == "call" {
			recorded++
		}
	})
	if err == nil && recorded != calls {
		err = fmt.Errorf("%d calls were made, but the audit log has %d", calls, recorded)
	}
	return err
}
