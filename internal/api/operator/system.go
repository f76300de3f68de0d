package operator

import (
	"context"
	"io"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

func (a *API) mountSystem(t route.Table) {
	a.add(t, "GET /api/status", route.OperatorOnly, "Describe the running broker", answering(a.status))
	a.add(t, "POST /api/stop", route.OperatorOnly, "Stop the broker", answering(a.stop))
	a.add(t, "GET /api/backup", route.OperatorOnly, "Get a backup", streaming(route.Media{"application/gzip": nil}, a.backup))
	a.add(t, "POST /api/key/rotate", route.OperatorOnly, "Replace the master key", taking(a.rotateKey))
	a.add(t, "POST /api/signing-key/rotate", route.OperatorOnly, "Replace the key that signs apps' tokens",
		taking(a.rotateSigningKey).writes(route.KeySet))
}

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
	// NotReady says why calls cannot be recorded, if they cannot.
	NotReady    string       `json:"notReady,omitempty"`
	FailingJobs []FailingJob `json:"failingJobs,omitempty"`
}

// FailingJob is a background job whose last run failed.
type FailingJob struct {
	Name  string `json:"name"`
	Cause string `json:"cause"`
}

func (a *API) status(r *request) (Status, error) { return a.System.Status(r.Context(), r.actor) }

type stopping struct {
	Stopping bool `json:"stopping"`
}

func (a *API) stop(r *request) (stopping, error) {
	return stopping{true}, a.System.Stop(r.actor)
}

func (a *API) rotateKey(r *request, in struct {
	NewKey string `json:"newKey"`
}) (Status, error) {
	if err := a.System.RotateKey(r.Context(), r.actor, in.NewKey); err != nil {
		return Status{}, err
	}
	return a.status(r)
}

func (a *API) backup(r *request) error {
	return r.stream("application/gzip", func(out *streamWriter) error { return a.System.Backup(r.Context(), r.actor, out) })
}

func (a *API) rotateSigningKey(r *request, in struct {
	Revoke bool `json:"revoke"`
}) (jose.JSONWebKeySet, error) {
	if err := a.Consent.Rotate(r.Context(), r.actor, in.Revoke); err != nil {
		return jose.JSONWebKeySet{}, err
	}
	return a.Consent.PublicKeys(r.Context())
}
