package wire

import (
	"log/slog"
	"net/http"
	"net/url"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

// SignInCaller returns what a request to the sign-in relay shows of its sender.
func SignInCaller(r *http.Request) signin.Caller {
	h := r.Header
	c := signin.Caller{
		JWT: Bearer(r), Secret: h.Get("X-Authai-Secret"), PublishableKey: h.Get("X-Authai-Publishable-Key"),
		Origin: h.Get("Origin"), Address: PeerOf(r.Context()).Address,
	}
	if c.Origin == "" && h.Get("Sec-Fetch-Site") == "same-origin" { // A browser sends no Origin with a GET to the page's own origin.
		if page, err := url.Parse(r.Referer()); err == nil {
			c.Origin = page.Scheme + "://" + page.Host
		}
	}
	return c
}

// refusalsLogged keeps a flood of bad JWTs from filling the disk.
var refusalsLogged rate.Windows

// Unauthorized is the one answer to every failure to authenticate at the relay. The cause goes to the log only.
func Unauthorized(w http.ResponseWriter, err error) {
	if refusalsLogged.Take(rate.Limit{PerMinute: 120}) == nil {
		slog.Info("a sign-in was refused", "requestId", RequestID(w), "cause", err)
	}
	_ = announce(w, fault.New(fault.TokenInvalid, "unauthorized"))
	JSON(w, http.StatusUnauthorized, map[string]string{"error": "unauthorized"})
}
