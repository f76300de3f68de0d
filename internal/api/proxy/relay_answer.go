package proxy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

func relayHeader(h http.Header, stream bool) http.Header {
	h["Cache-Control"], h["Content-Type"] = []string{"no-cache"}, []string{"application/json"}
	if stream {
		h["Content-Type"][0] = "text/event-stream"
	}
	return h
}

// answer passes on the provider's answer. The provider's headers are left out, because they describe the user's account to the app.
func (route relayRoute) answer(w http.ResponseWriter, provider string, exchange *chat.Exchange, answer *httpproto.Answer) {
	succeeded := answer.Status/100 == 2
	if succeeded && exchange.Convert == nil {
		h := relayHeader(http.Header{}, exchange.Stream)
		for _, name := range []string{"Content-Type", "Content-Length"} {
			if values := answer.Header[name]; values != nil {
				h[name] = values
			}
		}
		relay(w, &httpproto.Answer{Status: answer.Status, Header: h, Body: answer.Body})
		return
	}
	defer answer.Body.Close()
	if succeeded {
		route.convert(w, exchange, answer.Body)
		return
	}
	if wait := answer.Header.Get("Retry-After"); wait != "" {
		w.Header().Set("Retry-After", wait)
	}
	status := answer.Status
	if status < http.StatusBadRequest || route.failing != "" {
		status = http.StatusBadGateway
	}
	message := route.failing + cmp.Or(chat.Complaint(answer.Body), fmt.Sprintf("%s answered %d", provider, answer.Status))
	wire.JSON(w, status, wire.AsOpenAI(wire.ProviderError, &fault.Error{Message: message}))
}

// explain begins an error's message with what failed, if the provider is to blame.
func (route relayRoute) explain(err error) error {
	f := *fault.From(err)
	if route.failing == "" || wire.Status(f.Code) != http.StatusBadGateway {
		return err
	}
	f.Message = route.failing + f.Message
	return &f
}

func (route relayRoute) convert(w http.ResponseWriter, exchange *chat.Exchange, from io.Reader) {
	to := converted{w, exchange.Stream}
	relayHeader(w.Header(), exchange.Stream)
	if exchange.Stream {
		_, _ = to.Write(nil) // This sends the status, so that the caller need not wait for the first token to have it.
	}
	switch err := exchange.Convert(to, from); {
	case err == nil:
		_, _ = io.Copy(io.Discard, from) // Reading to the end has the call recorded as complete, and keeps its connection for the next.
	case exchange.Stream:
		event, _ := json.Marshal(wire.AsOpenAI("", fault.From(err))) // Three strings always encode.
		_, _ = fmt.Fprintf(to, "data: %s\n\n", event)
	case w.Header()["Content-Length"] == nil: // If the length is set, the answer was being written, and it is the caller who has left.
		refuseRelay(w, route.explain(err))
	}
}

// converted sends each write to the caller at once. A write is one event of a stream, or else the whole answer.
type converted struct {
	w      http.ResponseWriter
	stream bool
}

func (c converted) Write(p []byte) (int, error) {
	if !c.stream {
		c.w.Header().Set("Content-Length", strconv.Itoa(len(p)))
	}
	n, err := c.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, http.NewResponseController(c.w).Flush()
}
