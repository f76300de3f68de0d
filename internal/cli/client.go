package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// client talks to one broker with one token.
type client struct {
	base, token string
	transport   *http.Transport
}

var errNotRunning = errors.New("no broker is running")

func (c *cli) folder() (app.Folder, error) {
	dir, err := app.DataDir(c.dataDir)
	return app.Folder(dir), err
}

// connectTo reaches a folder's broker through its socket, so that another program on the TCP port never sees the token.
func connectTo(ctx context.Context, folder app.Folder) (*client, error) {
	conn, err := folder.Dial(ctx)
	if err != nil {
		return nil, errNotRunning
	}
	_ = conn.Close() // The connection only showed that a broker listens.
	token, err := folder.Token()
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return folder.Dial(ctx) }
	return &client{"http://localhost", token, &http.Transport{DialContext: dial, DisableCompression: true}}, err
}

// isLocal reports whether the client came from connectTo, and so talks through a Unix socket.
func (c *client) isLocal() bool { return c.transport.DialContext != nil }

func connectRemote(server, token string) (*client, error) {
	u, err := url.Parse(server)
	switch {
	case err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https":
		return nil, usage("--server takes a URL, like https://keyvalet.example.com")
	case u.Scheme == "http" && !api.IsLoopback(u.Hostname()):
		return nil, usage("--server must be https:// for another machine, or the token would cross the network in the clear")
	case token == "":
		return nil, usage("--server needs a token in KEYVALET_TOKEN")
	}
	return &client{strings.TrimRight(server, "/"), token, &http.Transport{Proxy: http.ProxyFromEnvironment, DisableCompression: true}}, nil
}

// connect returns the client for the chosen broker. If start is set and none runs on the data folder, it starts one.
func (c *cli) connect(ctx context.Context, start bool) (_ *client, err error) {
	if c.client != nil {
		return c.client, nil
	}
	if c.server != "" {
		token, err := app.Secret("KEYVALET_TOKEN")
		if err == nil {
			c.client, err = connectRemote(c.server, token)
		}
		return c.client, err
	}
	folder, err := c.folder()
	if err != nil {
		return nil, err
	}
	if c.client, err = connectTo(ctx, folder); errors.Is(err, errNotRunning) && start {
		c.client, err = startBroker(ctx, folder)
	}
	return c.client, err
}

// do sends a request, and returns the broker's own errors as errors.
func (c *client) do(r *http.Request) (*http.Response, error) {
	r.Header.Set("Authorization", "Bearer "+c.token)
	resp, err := c.transport.RoundTrip(r)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the broker: %w", err)
	}
	if resp.Header.Get(wire.RequestIDHeader) == "" {
		return nil, errors.Join(fmt.Errorf("%s answered %s, and not as a keyvalet broker does", c.base, resp.Status), resp.Body.Close())
	}
	if code := resp.Header.Get(wire.ErrorHeader); code != "" {
		defer resp.Body.Close()
		f := fault.New(fault.Code(code), "%s", code)
		_ = json.NewDecoder(resp.Body).Decode(f) // The answer to HEAD has no body, and then the code in the header is all there is.
		if string(f.Code) != code {              // The consent routes put their message in the field "error".
			f.Code, f.Message = fault.Code(code), string(f.Code)
		}
		return nil, f
	}
	return resp, nil
}

// open sends in, if it is not nil, as JSON, and returns the answer's body.
func (c *client) open(ctx context.Context, method, path string, in any) (io.ReadCloser, error) {
	var body []byte
	var err error
	if in != nil {
		if body, err = json.Marshal(in); err != nil {
			return nil, err
		}
	}
	r, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := c.do(r)
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}

// call makes one request of the API and decodes its answer into out.
func (c *client) call(ctx context.Context, method, path string, in, out any) error {
	body, err := c.open(ctx, method, path, in)
	if err != nil {
		return err
	}
	defer body.Close()
	if out == nil {
		out = new(json.RawMessage)
	}
	return json.NewDecoder(body).Decode(out)
}

// fetch calls the chosen broker's API, starting the broker if need be.
func fetch[T any](ctx context.Context, c *cli, method, path string, in any) (out T, err error) {
	client, err := c.connect(ctx, true)
	if err == nil {
		err = client.call(ctx, method, path, in, &out)
	}
	return out, err
}

// show calls the API and prints its answer: as it came under --json, and otherwise for people.
func show[T any](c *cli, cmd *cobra.Command, method, path string, in any, forPeople func(T)) error {
	raw, err := fetch[json.RawMessage](cmd.Context(), c, method, path, in)
	return present(c, raw, err, forPeople)
}

func present[T any](c *cli, raw json.RawMessage, err error, forPeople func(T)) error {
	if err != nil {
		return err
	}
	if c.json {
		return printJSON(raw)
	}
	var out T
	if err := json.Unmarshal(raw, &out); err != nil {
		return err
	}
	forPeople(out)
	return nil
}

// at returns the path of one item of a collection.
func at(collection, id string) string {
	return collection + "/" + strings.ReplaceAll(url.PathEscape(id), ".", "%2E")
}
