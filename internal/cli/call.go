package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// callFlags have the names and meanings of curl's flags.
type callFlags struct {
	method, data  string
	headers, form []string
	include       bool
}

func (c *cli) callCommand() *cobra.Command {
	var flags callFlags
	var account mintFlags
	cmd := command("call CAPABILITY PATH", "Make one call and print the answer", `keyvalet call openai/models /v1/models
keyvalet call openai/chat /v1/chat/completions -d @request.json
keyvalet call openai/transcription /v1/audio/transcriptions -F model=whisper-1 -F file=@meeting.wav`,
		func(cmd *cobra.Command, args []string) error {
			if !strings.HasPrefix(args[1], "/") {
				return usage("PATH begins with /, like /v1/models; the capability decides the host")
			}
			caller, done, err := c.caller(cmd, &account, args[0])
			if err != nil {
				return err
			}
			defer done()
			credential := cmp.Or(account.request.Credential, proxy.AnyCredential)
			r, err := flags.request(cmd, caller.base+proxy.PassthroughPrefix+credential+catalog.Escape(args[1], ` "<>^{|}#`+"`"))
			if err != nil {
				return err
			}
			r.Header.Set(wire.CapabilityHeader, args[0])
			resp, err := caller.do(r)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			return flags.print(resp)
		})
	cmd.Long = cmd.Short + ".\n\nInside `keyvalet run` it uses that run's token. Elsewhere it mints one for this call alone."
	cmd.ValidArgsFunction = completeScopes
	f := cmd.Flags()
	f.StringVarP(&flags.method, "request", "X", "", "the `METHOD` (default GET, or POST with a body)")
	f.StringArrayVarP(&flags.headers, "header", "H", nil, "a header, as `'NAME: VALUE'`")
	f.StringVarP(&flags.data, "data", "d", "", "the `BODY`; @FILE reads a file and @- standard input")
	f.StringArrayVarP(&flags.form, "form", "F", nil, "a form field, as `NAME=VALUE` or NAME=@FILE")
	f.BoolVarP(&flags.include, "include", "i", false, "print the status and headers too")
	cmd.MarkFlagsMutuallyExclusive("data", "form")
	account.declareAccount(cmd)
	return cmd
}

// caller returns a client with a proxy token for the capability.
func (c *cli) caller(cmd *cobra.Command, account *mintFlags, capability string) (_ *client, done func(), err error) {
	if base, token := os.Getenv("AIVAULT_BASE_URL"), os.Getenv("AIVAULT_TOKEN"); base != "" && token != "" {
		inherited, err := connectRemote(base, token)
		return inherited, func() {}, err
	}
	account.request.Capabilities = []string{capability}
	request, err := account.build(c, cmd)
	if err != nil {
		return nil, nil, err
	}
	s, err := c.beginSession(cmd.Context(), request)
	if err != nil {
		return nil, nil, err
	}
	return &client{s.client.base, s.Token, s.client.transport}, func() { s.end(cmd.Context()) }, nil
}

// openFile opens a file for as long as the process lives. Its length is -1 if it is a pipe.
func openFile(path string) (io.Reader, int64, error) {
	if path == "-" {
		return os.Stdin, -1, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return f, -1, err
	}
	return f, info.Size(), nil
}

func (f *callFlags) body() (body io.Reader, length int64, contentType string, err error) {
	if path, isFile := strings.CutPrefix(f.data, "@"); isFile {
		body, length, err = openFile(path)
		return body, length, when(path == "-" || strings.HasSuffix(path, ".json"), "application/json"), err
	}
	if f.data != "" {
		contentType = cmp.Or(when(json.Valid([]byte(f.data)), "application/json"), "application/x-www-form-urlencoded")
		return strings.NewReader(f.data), int64(len(f.data)), contentType, nil
	}
	if f.form == nil {
		return nil, 0, "", nil
	}
	upload := httpproto.Upload{Fields: map[string]string{}}
	for _, field := range f.form {
		name, value, ok := strings.Cut(field, "=")
		if _, repeated := upload.Fields[name]; !ok || repeated {
			return nil, 0, "", usage("-F takes NAME=VALUE, once for each name, or NAME=@FILE")
		}
		if path, isFile := strings.CutPrefix(value, "@"); isFile {
			upload.Files = append(upload.Files, httpproto.FormFile{Field: name, Path: path})
		} else {
			upload.Fields[name] = value
		}
	}
	return upload.Form(func(path string) (io.Reader, int64, error) {
		content, size, err := openFile(path)
		if err == nil && size < 0 {
			err = usage("-F needs a regular file, which %s is not", path)
		}
		return content, size, err
	})
}

func (f *callFlags) request(cmd *cobra.Command, url string) (*http.Request, error) {
	body, length, contentType, err := f.body()
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(cmd.Context(), cmp.Or(strings.ToUpper(f.method), when(body != nil, http.MethodPost)), url, body)
	if err != nil {
		return nil, usage("the method or the path is not valid")
	}
	r.ContentLength = length
	for _, header := range f.headers {
		name, value, ok := strings.Cut(header, ":")
		if !ok || strings.EqualFold(name, "Authorization") {
			return nil, usage("-H takes 'NAME: VALUE', and no Authorization: the broker adds the key")
		}
		r.Header.Add(name, strings.TrimSpace(value))
	}
	if contentType != "" && (r.Header["Content-Type"] == nil || f.form != nil) {
		r.Header.Set("Content-Type", contentType)
	}
	return r, nil
}

// terminalWriter keeps an upstream's control characters from acting on the terminal.
type terminalWriter struct{}

func (terminalWriter) Write(p []byte) (int, error) {
	safe := bytes.Clone(p)
	for i, b := range p {
		if b < ' ' && b != '\n' && b != '\t' && b != '\r' || b == 0x7f {
			safe[i] = '?'
		}
	}
	return os.Stdout.Write(safe)
}

func (f *callFlags) print(resp *http.Response) error {
	var out io.Writer = os.Stdout
	if term.IsTerminal(int(os.Stdout.Fd())) {
		out = terminalWriter{}
		defer fmt.Println()
	}
	if f.include {
		var head strings.Builder
		_ = resp.Header.Write(&head) // Writing to a strings.Builder cannot fail.
		fmt.Fprintf(out, "%s %s\r\n%s\r\n", resp.Proto, resp.Status, head.String())
	}
	if _, err := io.Copy(out, resp.Body); err != nil {
		return fmt.Errorf("the answer was cut short; see `keyvalet why %s`", resp.Header.Get(wire.RequestIDHeader))
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("the upstream answered %s", resp.Status)
	}
	return nil
}
