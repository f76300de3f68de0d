package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/oauthlogin"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

type loginFlags struct {
	request           oauthlogin.LoginRequest
	auth              authFlags
	client            oauth.Secret
	clientSecret      secretFlags
	clientFile        string
	redirect          string
	device, noBrowser bool
}

func (c *cli) credentialLogin() *cobra.Command {
	var f loginFlags
	cmd := command("login ID", "Give OAuth consent with your own client, and store the outcome", `keyvalet credential login google --client-file client_secret.json
keyvalet credential login microsoft --client-id ID --device
keyvalet credential login google    # again, with the stored client`,
		func(cmd *cobra.Command, args []string) (err error) {
			r := f.request
			if r.Secret, err = f.readClient(cmd); err != nil {
				return err
			}
			if r.Auth, err = f.auth.build(catalog.BuiltIn(cmp.Or(r.Provider, args[0])), catalog.Auth{}); err != nil {
				return err
			}
			r.ID = args[0]
			prompt, back, err := f.obtainConsent(cmd.Context(), c, r)
			if err != nil {
				return err
			}
			return show(c, cmd, http.MethodPost, at("/api/logins", prompt.LoginID)+"/finish", back, func(stored vault.Credential) {
				say("Logged in. Use it: keyvalet run -c %s -- COMMAND", scopeOf(stored))
			})
		})
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.request.Provider, "provider", "", "`NAME` of the provider (default: the id)")
	flags.StringVar(&f.clientFile, "client-file", "", "JSON `FILE` with your OAuth client, such as Google's download")
	flags.StringVar(&f.request.ClientFrom, "client-from", "", "`NAME` of an operator secret that holds such a file")
	flags.StringVar(&f.client.ClientID, "client-id", "", "or the client's `ID`")
	f.clientSecret.declare(cmd, "client-secret")
	flags.Lookup("client-secret").Usage = "the client's secret `VALUE`, if it has one"
	flags.StringVar(&f.client.Tenant, "tenant", "", "the tenant `ID`, for Microsoft")
	flags.StringSliceVar(&f.request.Scopes, "scopes", nil, "the `SCOPE`s to ask for (default: the provider's)")
	flags.BoolVar(&f.device, "device", false, "use a device code, for a machine with no browser")
	flags.BoolVar(&f.noBrowser, "no-browser", false, "only print the address")
	flags.StringVar(&f.redirect, "redirect-uri", "http://127.0.0.1:0/callback", "loopback `URL` that the client is registered with; port 0 is any free one")
	flags.StringSliceVar(&f.request.Hosts, "hosts", nil, "`HOST`s of a provider that is not built in, or of your account")
	f.auth.declareOAuth(flags)
	cmd.MarkFlagsMutuallyExclusive("client-file", "client-from", "client-id")
	cmd.ValidArgsFunction = completeProviders
	return c.withJSON(cmd)
}

// readClient returns the client as a credential's secret, or nil if the broker is to find it.
func (f *loginFlags) readClient(cmd *cobra.Command) (json.RawMessage, error) {
	if f.clientFile != "" {
		text, err := textfile.Read(f.clientFile)
		if err == nil && !json.Valid([]byte(text)) {
			err = fmt.Errorf("%s is not JSON; download the client's file again", f.clientFile)
		}
		return json.RawMessage(text), err
	}
	if f.client.ClientID == "" {
		return nil, nil
	}
	if f.clientSecret.given(cmd) {
		text, err := f.clientSecret.read(cmd, "")
		if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(text, &f.client.ClientSecret); err != nil {
			return nil, err
		}
	}
	return json.RawMessage(compact(f.client)), nil
}

// obtainConsent begins the flow, tells the person what to do, and waits for the browser if there is one.
func (f *loginFlags) obtainConsent(ctx context.Context, c *cli, r oauthlogin.LoginRequest) (prompt oauthlogin.Prompt, back oauthlogin.Callback, err error) {
	if f.device {
		if prompt, err = fetch[oauthlogin.Prompt](ctx, c, http.MethodPost, "/api/logins", r); err == nil {
			note("Open %s and enter the code %s", prompt.URL, prompt.UserCode)
		}
		return prompt, back, err
	}
	redirect, err := url.Parse(f.redirect)
	if err != nil || redirect.Scheme != "http" || redirect.Port() == "" || redirect.Hostname() != "127.0.0.1" && redirect.Hostname() != "localhost" {
		return prompt, back, usage("--redirect-uri takes a URL like http://127.0.0.1:8765/callback")
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:"+redirect.Port())
	if err != nil {
		return prompt, back, err
	}
	defer listener.Close()
	redirect.Host = fmt.Sprintf("%s:%d", redirect.Hostname(), listener.Addr().(*net.TCPAddr).Port)
	r.RedirectURI = redirect.String()
	if prompt, err = fetch[oauthlogin.Prompt](ctx, c, http.MethodPost, "/api/logins", r); err != nil {
		return prompt, back, err
	}
	consent, err := url.Parse(prompt.URL)
	if err != nil {
		return prompt, back, err
	}
	note("Give consent at: %s", prompt.URL)
	if !f.noBrowser {
		openBrowser(ctx, prompt.URL)
	}
	back, err = awaitCallback(listener, consent.Query().Get("state"))
	return prompt, back, err
}

// openBrowser tries to show the consent page. Its address is no secret: without the PKCE verifier, a code is useless.
func openBrowser(ctx context.Context, address string) {
	argv := map[string][]string{"darwin": {"open"}, "windows": {"rundll32", "url.dll,FileProtocolHandler"}}[runtime.GOOS]
	if browser := os.Getenv("BROWSER"); browser != "" || argv == nil {
		argv = []string{cmp.Or(browser, "xdg-open")}
	}
	_ = exec.CommandContext(ctx, argv[0], append(argv[1:], address)...).Start() //nolint:gosec // the user's own browser; the address is printed anyway
}

// awaitCallback serves until the browser returns with the right state. It ignores a wrong state, because any page can send the browser here.
func awaitCallback(listener net.Listener, state string) (oauthlogin.Callback, error) {
	answers := make(chan url.Values, 1)
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("state") != state {
			http.Error(w, "This is not the log-in that keyvalet is waiting for.", http.StatusBadRequest)
			return
		}
		const page = "keyvalet has the provider's answer. You can close this tab; the terminal shows the outcome.\n"
		w.Header().Set("Content-Length", fmt.Sprint(len(page)))
		fmt.Fprint(w, page)
		_ = http.NewResponseController(w).Flush() // This fails only if the tab was closed.
		select {
		case answers <- r.URL.Query():
		default:
		}
	})}
	go func() { _ = server.Serve(listener) }() // It serves until the listener is closed.
	select {
	case query := <-answers:
		if query.Get("code") == "" {
			return oauthlogin.Callback{}, fmt.Errorf("the provider gave no consent: %q; nothing was stored", fault.Clip(query.Get("error"), 60))
		}
		return oauthlogin.Callback{Code: query.Get("code"), State: state}, nil
	case <-time.After(oauthlogin.LoginLifetime):
		return oauthlogin.Callback{}, errors.New("the browser did not come back in time; on a machine with no browser, use --device")
	}
}
