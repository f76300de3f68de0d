package operator

import (
	"cmp"
	"io"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

func (a *API) mountAudit(t route.Table) {
	a.add(t, "GET /api/audit?since=TIME&until=TIME&grant&credential&after=N&last=N", route.OperatorOnly, "Export the audit log, an item a line",
		streaming(route.Media{"application/x-ndjson": []audit.Line{}}, a.exportAudit))
	a.add(t, "GET /api/audit/verify?head", route.OperatorOnly, "Check the audit log's chain", answering(a.verifyAudit))
	a.add(t, "POST /api/audit/prune", route.OperatorOnly, "Delete old audit lines", taking(a.pruneAudit).needs("before"))
	a.add(t, "GET /api/calls/{id}", route.OperatorOnly, "Get a call's audit lines, by its request id", byID(a.Log.Find))
}

func parseTime(name, text string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return t, fault.Invalid("%s is not a time", name).Try("write it as in RFC 3339, like 2026-01-31T00:00:00Z")
	}
	return t, nil
}

// time reads an optional query parameter that is a time.
func (r *request) time(name string) (time.Time, error) {
	if text := r.URL.Query().Get(name); text != "" {
		return parseTime(name, text)
	}
	return time.Time{}, nil
}

func (a *API) exportAudit(r *request) error {
	since, errSince := r.time("since")
	until, errUntil := r.time("until")
	last, errLast := r.number("last", 0)
	after, errAfter := r.number("after", 0)
	if err := cmp.Or(errSince, errUntil, errLast, errAfter); err != nil {
		return err
	}
	query := r.URL.Query()
	filter := audit.Filter{After: int64(after), Since: since, Until: until, Last: last, GrantID: query.Get("grant"), Credential: query.Get("credential")}
	return r.stream("application/x-ndjson", func(out *streamWriter) error {
		return a.Log.Export(r.Context(), r.actor, filter, func(line string) error {
			_, err := io.WriteString(out, line+"\n")
			return err
		})
	})
}

func (a *API) verifyAudit(r *request) (audit.Report, error) {
	return a.Log.Verify(r.Context(), r.actor, r.URL.Query().Get("head"))
}

// Pruned is the answer to pruning.
type Pruned struct {
	Entries int64 `json:"entries"`
}

func (a *API) pruneAudit(r *request, in struct {
	Before string `json:"before" format:"date-time"`
}) (Pruned, error) {
	before, err := parseTime("before", in.Before)
	if err != nil {
		return Pruned{}, err
	}
	n, err := a.Log.Prune(r.Context(), r.actor, before)
	return Pruned{n}, err
}
