package operator

import (
	"context"
	"errors"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// endpoint is a handler together with the shapes of its request and its answers. The functions in this file take both shapes
// from the handler's Go signature, so the OpenAPI document follows the code.
type endpoint struct {
	// handle returns the answer to encode as JSON, or errAnswered.
	handle func(*request) (any, error)
	// status is that of a successful answer, whose shape is out.
	status  int
	in, out any
	// mayChallenge is set if the route may answer 202 with a second-factor challenge.
	mayChallenge bool
}

// errAnswered is returned by a handler that has written its own answer.
var errAnswered = errors.New("the handler has answered")

// add declares a route that needs the operator token or a personal token.
func (a *API) add(t route.Table, pattern string, who []route.Caller, summary string, e endpoint) {
	answers := route.Answers{e.status: e.out}
	if e.mayChallenge {
		answers[http.StatusAccepted] = lease.Challenge{}
	}
	t.Add(route.Route{Pattern: pattern, Who: who, Summary: summary, In: e.in, Out: answers, Handler: a.serve(e.status, e.handle)})
}

func (a *API) serve(status int, handle func(*request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		actor, err := a.Authenticate(r)
		if err != nil {
			wire.Error(w, err)
			return
		}
		answer, err := handle(&request{r, w, actor})
		switch {
		case err == nil:
			wire.JSON(w, status, answer)
		case !errors.Is(err, errAnswered):
			wire.Error(w, err)
		}
	}
}

// created makes the endpoint answer with status 201.
func (e endpoint) created() endpoint {
	e.status = http.StatusCreated
	return e
}

// needs names the fields that a request must have.
func (e endpoint) needs(fields ...string) endpoint {
	e.in = route.Needing(e.in, fields...)
	return e
}

// reads gives the shape of the request for a handler that decodes the body itself.
func (e endpoint) reads(shape any) endpoint {
	e.in = shape
	return e
}

// writes gives the shape of an answer whose Go type encodes itself.
func (e endpoint) writes(shape any) endpoint {
	e.out = shape
	return e
}

// orChallenge notes that the handler may answer with request.challenge.
func (e endpoint) orChallenge() endpoint {
	e.mayChallenge = true
	return e
}

// challenge asks the caller for a second factor.
func (r *request) challenge(c *lease.Challenge) error {
	wire.JSON(r.w, http.StatusAccepted, c)
	return errAnswered
}

// answering makes an endpoint of a handler that takes no JSON.
func answering[R any](handle func(*request) (R, error)) endpoint {
	var answer R
	return endpoint{status: http.StatusOK, out: answer, handle: func(r *request) (any, error) { return handle(r) }}
}

// taking makes an endpoint of a handler that takes the request's JSON. A handler that takes struct{} accepts only an empty object.
func taking[T, R any](handle func(*request, T) (R, error)) endpoint {
	e := answering(func(r *request) (none R, _ error) {
		var in T
		if err := r.decode(&in); err != nil {
			return none, err
		}
		return handle(r, in)
	})
	var in T
	if _, empty := any(in).(struct{}); !empty {
		e.in = in
	}
	return e
}

// streaming makes an endpoint of a handler that writes its own answer, which has the given shape.
func streaming(shape any, write func(*request) error) endpoint {
	return endpoint{status: http.StatusOK, out: shape, handle: func(r *request) (any, error) {
		if err := write(r); err != nil {
			return nil, err
		}
		return nil, errAnswered
	}}
}

// listing makes an endpoint of a service method that takes only the actor.
func listing[R any](method func(context.Context, identity.Actor) (R, error)) endpoint {
	return answering(func(r *request) (R, error) { return method(r.Context(), r.actor) })
}

// byID makes an endpoint of a service method that takes the id in the path.
func byID[R any](method func(context.Context, identity.Actor, string) (R, error)) endpoint {
	return answering(func(r *request) (R, error) { return method(r.Context(), r.actor, r.id()) })
}

// creating makes an endpoint of a service method that takes the request's JSON.
func creating[T, R any](method func(context.Context, identity.Actor, T) (R, error)) endpoint {
	return taking(func(r *request, in T) (R, error) { return method(r.Context(), r.actor, in) })
}

// changing makes an endpoint of a service method that takes the id in the path and the request's JSON.
func changing[T, R any](method func(context.Context, identity.Actor, string, T) (R, error)) endpoint {
	return taking(func(r *request, in T) (R, error) { return method(r.Context(), r.actor, r.id(), in) })
}

// deleting makes an endpoint of a service method that deletes what the id in the path names.
func deleting(method func(context.Context, identity.Actor, string) error) endpoint {
	return answering(func(r *request) (Deleted, error) { return Deleted{r.id(), true}, method(r.Context(), r.actor, r.id()) })
}

// deletingPart is deleting for a part of what the id names, such as one of a person's tokens. wildcard names the part in the path.
func deletingPart(wildcard string, method func(ctx context.Context, actor identity.Actor, id, part string) error) endpoint {
	return answering(func(r *request) (Deleted, error) {
		part := r.PathValue(wildcard)
		return Deleted{part, true}, method(r.Context(), r.actor, r.id(), part)
	})
}
