package operator

import (
	"context"
	"io"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// System is the upkeep of the broker as a whole.
type System interface {
	Status(ctx context.Context, actor identity.Actor) (Status, error)
	Stop(actor identity.Actor) error
	// RotateKey takes the new master key, or "" to have one made.
	RotateKey(ctx context.Context, actor identity.Actor, newKey string) error
	Backup(ctx context.Context, actor identity.Actor, w io.Writer) error
}

// Status describes a running broker.
type Status struct {
	Running   bool      `json:"running"`
	Version   string    `json:"version"`
	PID       int       `json:"pid"`
	URL       string    `json:"url"`
	DataDir   string    `json:"dataDir"`
	Database  string    `json:"database"`
	StartedAt time.Time `json:"startedAt"`
	// MasterKeyIn says where the master key is kept.
	MasterKeyIn string `json:"masterKeyIn"`
	// OnDemand is set if a command started the broker, which then exits when idle.
	OnDemand   bool `json:"onDemand"`
	LiveGrants int  `json:"liveGrants"`
}

func (a *API) status(r *request) (any, error) { return a.System.Status(r.Context(), r.actor) }

func (a *API) stop(r *request) (any, error) {
	return map[string]bool{"stopping": true}, a.System.Stop(r.actor)
}

func (a *API) rotateKey(r *request, in struct {
	NewKey string `json:"newKey"`
}) (any, error) {
	if err := a.System.RotateKey(r.Context(), r.actor, in.NewKey); err != nil {
		return nil, err
	}
	return a.status(r)
}

func (a *API) backup(r *request) (any, error) {
	return r.stream("application/gzip", func(out *streamWriter) error { return a.System.Backup(r.Context(), r.actor, out) })
}
