package telemetry

import (
	"context"
	"encoding/hex"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Request is a request that is being served.
type Request struct {
	t     *Telemetry
	id    string
	began time.Time
	span  *span
}

type spanKey struct{}

// Begin notes a request's arrival, and returns the context in which to serve it. It changes no header.
func (t *Telemetry) Begin(r *http.Request, id string) (context.Context, Request) {
	ctx, q := r.Context(), Request{t: t, id: id}
	if t.Tracer == nil && !t.LogRequests {
		return ctx, q
	}
	q.began = time.Now()
	if t.Tracer != nil {
		if q.span = t.Tracer.begin(r.Header.Get("Traceparent"), q.began); q.span != nil {
			q.span.attributes = message{}.attribute(spanAttributes, "http.request.method", knownMethod(r.Method))
			ctx = context.WithValue(ctx, spanKey{}, q.span)
		}
	}
	return ctx, q
}

func knownMethod(method string) string {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions:
		return method
	}
	return "_OTHER"
}

// End notes the request's answer. route is a pattern and never a path, since a path may contain a token. code is the broker's own
// error, if there was one.
func (q Request) End(route string, status int, code fault.Code) {
	q.t.requests.add(1, values{route, class(status), string(code)})
	if q.t.LogRequests {
		fields := []any{"requestId", q.id, "route", route, "status", status, "durationMs", float64(time.Since(q.began).Microseconds()) / 1000}
		if code != "" {
			fields = append(fields, "error", code)
		}
		if q.span != nil {
			fields = append(fields, "traceId", hex.EncodeToString(q.span.trace[:]))
		}
		slog.Info("request", fields...)
	}
	if q.span != nil {
		q.span.attributes = q.span.attributes.attribute(spanAttributes, "http.route", route[strings.IndexByte(route, ' ')+1:])
		q.t.Tracer.end(q.span, route, q.id, status, code, status >= 500)
	}
}
