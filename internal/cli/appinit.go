package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/dotenv"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

const secretVariable = "AUTH_AI_SECRET"

func (c *cli) appInit() *cobra.Command {
	var in signin.AppInput
	var out string
	var force bool
	cmd := command("init", "Register the app in this folder, and write its secret to .env", "keyvalet app init --origin http://localhost:3000", func(cmd *cobra.Command, _ []string) error {
		if resolved, err := filepath.EvalSymlinks(out); err == nil {
			out = resolved
		}
		file, old, err := readAppEnv(out)
		if err != nil {
			return err
		}
		// An empty entry, as in a copy of .env.example, may be filled in.
		if !force && slices.ContainsFunc(old, func(e dotenv.Entry) bool { return e.Value != "" }) {
			return fmt.Errorf("%s already has %s; add --force to register a new app and replace it", out, secretVariable)
		}
		if dir, err := os.Getwd(); err == nil && in.Name == "" {
			in.Name = filepath.Base(dir)
		}
		var made signin.NewApp
		if c.server != "" && os.Getenv("KEYVALET_TOKEN")+os.Getenv("KEYVALET_TOKEN_FILE") == "" {
			made, err = registerInBrowser(cmd.Context(), c.server)
		} else {
			made, err = fetch[signin.NewApp](cmd.Context(), c, http.MethodPost, appsPath, in)
		}
		if err != nil {
			return err
		}
		if err := textfile.Replace(out, bytes.NewReader(file.With(secretVariable+"="+made.Secret, old))); err != nil {
			return fmt.Errorf("the app is registered, but its secret could not be written (%w); make another with: keyvalet app key %s", err, made.ID)
		}
		say("Registered %s, and wrote %s to %s. Keep that file out of version control.", made.ID, secretVariable, out)
		fields("Publishable key, for its pages", made.PublishableKey)
		return nil
	})
	cmd.Flags().StringVar(&in.Name, "name", "", "the `NAME` that its users see (default the folder's)")
	originFlag(cmd, &in)
	cmd.Flags().StringVar(&out, "out", ".env", "`FILE` to write to")
	cmd.Flags().BoolVar(&force, "force", false, "replace a secret that is there")
	return cmd
}

// readAppEnv reads a .env file, which need not exist, and finds its entries for the app's secret.
func readAppEnv(path string) (_ *dotenv.File, old []dotenv.Entry, _ error) {
	var data []byte
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		data, err = textfile.ReadRaw(f)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	file, err := dotenv.Parse(data)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, append(old, slices.DeleteFunc(slices.Clone(file.Entries), func(e dotenv.Entry) bool { return e.Name != secretVariable })...), nil
}

var plainWord = lazy.Regexp(`^[\w-]{1,100}$`)

// registerInBrowser registers an app for a builder who can log in but has no token. The broker's page posts the secret to a local port of this command.
func registerInBrowser(ctx context.Context, server string) (none signin.NewApp, _ error) {
	broker, err := connectRemote(server, "none")
	if err != nil {
		return none, err
	}
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return none, err
	}
	state, got := fmt.Sprintf("%x", rand.Text()), make(chan signin.NewApp, 1)
	callback := &http.Server{ReadTimeout: 10 * time.Second, Handler: http.MaxBytesHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		made := signin.NewApp{App: &signin.App{ID: r.PostFormValue("app_id")}, Secret: r.PostFormValue("key")}
		if subtle.ConstantTimeCompare([]byte(r.PostFormValue("state")), []byte(state)) != 1 || !plainWord().MatchString(made.Secret) {
			http.Error(w, "This is not the answer that keyvalet app init waits for.", http.StatusBadRequest)
			return
		}
		select {
		case got <- made:
		default:
		}
		_, _ = fmt.Fprintln(w, "Done. You can go back to the terminal.")
	}), 8<<10)}
	go func() { _ = callback.Serve(l) }()
	defer func() { _ = callback.Shutdown(ctx) }()
	link := fmt.Sprintf("%s/cli-init?port=%d&state=%s", broker.base, l.Addr().(*net.TCPAddr).Port, state)
	note("Log in and name the app at: %s", link)
	if hasBrowser() {
		if page, err := writeRedirect(link); err == nil { // If this fails, the person can still follow the printed link.
			openBrowser(ctx, page)
		}
	}
	select {
	case made := <-got:
		return made, nil
	case <-time.After(5 * time.Minute):
		return none, errors.New("nothing came from the browser within 5 minutes; run it again")
	}
}
