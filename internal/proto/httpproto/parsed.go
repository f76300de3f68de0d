package httpproto

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/gitpush"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/graphql"
)

// parsed has the parts of a call that are read only if the gate asks about them, and then only once.
// Their errors are phrases that say why the part could not be read without doubt.
type parsed struct {
	query, body once[*fields.Fields]
	graphQL     once[[]*graphql.Operation]
	operations  once[[]string]
	push        once[*gitpush.Head]
	// loaded is set once the body is in memory for its fields to be read.
	loaded bool
	// failure is set if reading the body failed. Some of the body is then gone, so the call can no longer be sent.
	failure error
}

// once remembers the outcome of one reading.
type once[T any] struct {
	done  bool
	value T
	err   error
}

func (o *once[T]) get(read func() (T, error)) (T, error) {
	if !o.done {
		o.done = true
		o.value, o.err = read()
	}
	return o.value, o.err
}

func (f *flight) queryFields() (*fields.Fields, error) {
	return f.parsed.query.get(func() (*fields.Fields, error) { return fields.ReadQuery(f.query) })
}

// bodyIsAtHand reports whether the body can be parsed without reading or changing anything.
func (f *flight) bodyIsAtHand() bool {
	return f.body == nil && f.upload == nil && f.call.Header["Content-Encoding"] == nil
}

// loadBody reads the body into memory, without its compression, for its fields to be parsed.
func (f *flight) loadBody() error {
	if f.parsed.loaded || f.parsed.failure != nil {
		return f.parsed.failure
	}
	if f.length > fields.MaxBytes {
		return fmt.Errorf("it is larger than %d MiB", fields.MaxBytes>>20)
	}
	if f.upload != nil {
		return errors.New("it is in files that are not open yet")
	}
	err := f.decompressBody()
	if err == nil {
		err = f.readUpTo(fields.MaxBytes, "for its fields to be checked")
	}
	if err == nil {
		err = takeCopies(&f.ticket.Share, f.length)
	}
	f.parsed.loaded, f.parsed.failure = true, err
	return err
}

func (f *flight) bodyFields() (*fields.Fields, error) {
	return f.parsed.body.get(func() (*fields.Fields, error) {
		if err := f.loadBody(); err != nil {
			return nil, err
		}
		return fields.ReadBody(f.call.Header["Content-Type"], f.whole)
	})
}

// operationFormat returns the format in which the call names its operation, or "" if its method and path say it all.
func (f *flight) operationFormat() string {
	host := f.ticket.Capability.Host()
	if provider := catalog.BuiltIn(f.ticket.Credential.Provider); provider != nil && provider.Describes(host) {
		return provider.OperationFormat(host, f.path)
	}
	if f.path.EndsIn("graphql") {
		return catalog.GraphQL
	}
	return ""
}

// operations returns the types of a GraphQL request's operations, the action of a request to AWS, or the operation of one by git LFS.
func (f *flight) operations(format string) ([]string, error) {
	return f.parsed.operations.get(func() ([]string, error) {
		if format == catalog.AWS {
			action, err := f.awsAction()
			f.action.Operation = action
			f.noteUnreadable(err)
			return []string{action}, err
		}
		if format == catalog.GitLFS {
			operation, err := f.lfsOperation()
			f.action.Operation = operation
			f.noteUnreadable(err)
			return []string{operation}, err
		}
		operations, err := f.graphQL()
		f.noteUnreadable(err)
		var types []string
		for _, o := range operations {
			types = append(types, o.Type)
		}
		return types, err
	})
}

// noteUnreadable lets the record and any refusal say why the call's operation is not known.
func (f *flight) noteUnreadable(err error) {
	if err != nil {
		f.action.Operation = "its operation cannot be told, as " + err.Error()
		f.action.OperationUntold = true
	}
}

// observeOperation puts the call's operation on record, if that takes no more than parsing what is in memory already.
func (f *flight) observeOperation() error {
	format := f.operationFormat()
	if format != "" && (f.ticket.Principal.Grant.Learn || f.readsAsSent(format)) {
		_, _ = f.operations(format) // The record says so if the operation cannot be told.
	}
	return f.parsed.failure
}

// readsAsSent reports whether the call's operation can be read without reading more of it, or correcting its Content-Type.
func (f *flight) readsAsSent(format string) bool {
	if format == catalog.AWS {
		return f.bodyIsAtHand() || f.call.Header["X-Amz-Target"] != nil
	}
	return f.bodyIsAtHand() && (f.length == 0 || strings.Contains(f.call.Header.Get("Content-Type"), "json"))
}

func (f *flight) graphQL() ([]*graphql.Operation, error) {
	return f.parsed.graphQL.get(func() ([]*graphql.Operation, error) {
		operations, err := f.readGraphQL()
		if err != nil {
			return nil, err
		}
		roots, err := graphql.RootFields(operations)
		f.action.Operation = graphQLType(operations) + " " + strings.Join(roots, ", ")
		return operations, err
	})
}

// graphQLType returns "query" only if every operation is one. A mutation anywhere in a request makes the whole a mutation.
func graphQLType(operations []*graphql.Operation) string {
	for _, kind := range []string{"mutation", "subscription"} {
		if slices.ContainsFunc(operations, func(o *graphql.Operation) bool { return o.Type == kind }) {
			return kind
		}
	}
	return "query"
}

// readGraphQL reads the request from its query if it is a GET, and otherwise from its body. It must not be in both.
func (f *flight) readGraphQL() ([]*graphql.Operation, error) {
	inQuery := f.call.Method == http.MethodGet
	switch {
	case f.call.WebSocket != nil:
		return nil, errors.New("it opens a WebSocket, which could carry any operation")
	case inQuery && f.length != 0, !inQuery && f.query != "":
		return nil, errors.New("it has both a query string and a body")
	case inQuery:
		request, err := f.queryFields()
		if err != nil {
			return nil, err
		}
		return graphql.Read(request)
	}
	if err := f.loadBody(); err != nil {
		return nil, err
	}
	h := f.call.Header
	switch kind, _, _ := mime.ParseMediaType(h.Get("Content-Type")); {
	case kind == "application/graphql" && len(h["Content-Type"]) == 1:
		// No JSON object with a query in it is also valid GraphQL, so no server can read this body in another way.
		return graphql.Parse(string(f.whole), nil)
	case (kind == "" || kind == "application/x-www-form-urlencoded") && len(h["Content-Type"]) < 2 && fields.LooksLikeJSON(f.whole):
		// This is what `curl -d` sends. Saying that it is JSON leaves the upstream only the reading that was checked.
		h.Set("Content-Type", "application/json")
	}
	request, err := f.bodyFields()
	if err != nil {
		return nil, err
	}
	return graphql.Read(request)
}

// awsAction returns the action of a request in AWS's JSON protocol, which names it in a header, or in its query protocol, which has a form.
// A request that could be taken for both, or for a third protocol, is refused.
func (f *flight) awsAction() (string, error) {
	errUnclear := errors.New("it does not name exactly one action, in X-Amz-Target or else in a form")
	h := f.call.Header
	query, err := f.queryFields()
	if err != nil {
		return "", err
	}
	if h["Smithy-Protocol"] != nil || f.path.Touches("/service") {
		return "", errUnclear
	}
	var targets []string
	for name, values := range h {
		if foldName(name) == "x-amz-target" {
			targets = append(targets, values...)
		}
	}
	if targets != nil {
		isJSON := len(h["Content-Type"]) == 1 && strings.HasPrefix(h.Get("Content-Type"), "application/x-amz-json-1.")
		if len(h["X-Amz-Target"]) != 1 || len(targets) != 1 || !isJSON || len(query.Form) > 0 || strings.Count(targets[0], ".") != 1 {
			return "", errUnclear
		}
		_, action, _ := strings.Cut(targets[0], ".")
		return action, nil
	}
	body, err := f.bodyFields()
	if err != nil {
		return "", err
	}
	var actions []string
	for _, part := range []*fields.Fields{query, body} {
		// Some services take Operation in the place of Action.
		if part.JSON.Exists() || part.Form["Operation"] != nil || part.CheckSpellings([]string{"Action", "Operation"}) != nil {
			return "", errUnclear
		}
		actions = append(actions, part.Form["Action"]...)
	}
	if len(actions) != 1 {
		return "", errUnclear
	}
	return actions[0], nil
}
