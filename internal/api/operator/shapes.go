package operator

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// listing, byID, creating, changing and deleting make routes of the service methods of those shapes.
func listing[R any](method func(context.Context, identity.Actor) (R, error)) route {
	return func(r *request) (any, error) { return method(r.Context(), r.actor) }
}

func byID[R any](method func(context.Context, identity.Actor, string) (R, error)) route {
	return func(r *request) (any, error) { return method(r.Context(), r.actor, r.id()) }
}

func creating[T, R any](method func(context.Context, identity.Actor, T) (R, error)) route {
	return taking(func(r *request, in T) (any, error) { return method(r.Context(), r.actor, in) })
}

func changing[T, R any](method func(context.Context, identity.Actor, string, T) (R, error)) route {
	return taking(func(r *request, in T) (any, error) { return method(r.Context(), r.actor, r.id(), in) })
}

func deleting(method func(context.Context, identity.Actor, string) error) route {
	return func(r *request) (any, error) { return Deleted{r.id(), true}, method(r.Context(), r.actor, r.id()) }
}
