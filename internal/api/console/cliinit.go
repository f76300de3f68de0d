package console

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

// cliPatience is how long `keyvalet app init` waits for the browser.
const cliPatience = 5 * time.Minute

var cliState = lazy.Regexp(`^[0-9a-fA-F]{16,128}$`)

// waitingCLI is a command that listens on the builder's machine for a new app's secret. The browser keeps it in a sealed cookie.
type waitingCLI struct {
	Port  int       `json:"port"`
	State string    `json:"state"`
	Began time.Time `json:"began"`
}

func (c *Console) cliCookie(value string) *http.Cookie { return c.namedCookie("keyvalet_cli", value) }

func (c *Console) cliInit(w http.ResponseWriter, r *http.Request) {
	cli := waitingCLI{State: r.URL.Query().Get("state"), Began: time.Now()}
	cli.Port, _ = strconv.Atoi(r.URL.Query().Get("port"))
	switch {
	case cli.Port < 1025 || cli.Port > 65535:
		http.Error(w, "invalid port", http.StatusBadRequest)
	case !cliState().MatchString(cli.State):
		http.Error(w, "invalid state", http.StatusBadRequest)
	default:
		c.reading(func(w http.ResponseWriter, r *request) {
			sealed, err := c.SignIn.Keys.Seal(cli, "cli-init", r.actor.ID)
			if err != nil {
				fail(w, frame{}, err)
				return
			}
			http.SetCookie(w, c.cliCookie(base64.RawURLEncoding.EncodeToString(sealed)))
			c.show(w, r, cli.page(), http.StatusOK, notice{})
		})(w, r)
	}
}

func (cli waitingCLI) page() page {
	return page{"newapp", newAppPage.title, func(_ *Console, r *request) (any, error) { return appForm{r.appInput(), &cli}, nil }}
}

// waiting returns the command in the cookie, but only if it is the one that the form showed.
// Any site can replace the cookie by opening /cli-init in another tab.
func (c *Console) waiting(r *request) (cli waitingCLI, ok bool) {
	cookie, err := r.Cookie(c.cliCookie("").Name)
	if err != nil {
		return cli, false
	}
	sealed, err := base64.RawURLEncoding.DecodeString(cookie.Value)
	return cli, err == nil && c.SignIn.Keys.Open(sealed, &cli, "cli-init", r.actor.ID) == nil && time.Since(cli.Began) < cliPatience && strconv.Itoa(cli.Port) == r.field("port")
}

func (c *Console) createAppForCLI(w http.ResponseWriter, r *request) {
	cli, ok := c.waiting(r)
	if !ok {
		fail(w, c.frameFor(r, ""), fault.New(fault.Conflict, "no command is waiting for this form").Try("run it again: keyvalet app init"))
		return
	}
	in := r.appInput()
	in.Type = signin.SecretKey
	made, err := c.SignIn.CreateApp(r.Context(), r.actor, in)
	if err != nil {
		status, n := explain(err)
		r.shownAt = fmt.Sprintf("/cli-init?port=%d&state=%s", cli.Port, cli.State)
		c.show(w, r, cli.page(), status, n)
		return
	}
	http.SetCookie(w, c.cliCookie(""))
	r.shownAt = "/apps/" + made.ID
	f := c.frameFor(r, "Sending the secret")
	f.PostsTo = fmt.Sprintf("http://127.0.0.1:%d/callback", cli.Port)
	f.Data = map[string]string{"Callback": f.PostsTo, "Key": made.Secret, "State": cli.State, "ID": made.ID}
	render(w, http.StatusOK, "handover", f)
}
