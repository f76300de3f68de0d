package app

import (
	"context"
	"io"
	"os"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Status implements operator.System.
func (a *app) Status(ctx context.Context, actor identity.Actor) (operator.Status, error) {
	if err := actor.RequireOperator(); err != nil {
		return operator.Status{}, err
	}
	live, err := a.broker.Grants.Live(ctx)
	status := operator.Status{
		Running: true, Version: Version(), PID: os.Getpid(), URL: a.publicURL.String(), DataDir: a.DataDir, Database: a.db.Engine(),
		StartedAt: a.started, MasterKeyIn: a.keys.Where(), OnDemand: a.OnDemand > 0, LiveGrants: live, FailingJobs: a.failingJobs(),
	}
	if notReady := a.db.Writable(ctx); notReady != nil {
		status.NotReady = notReady.Error()
	}
	return status, err
}

// Stop implements operator.System.
func (a *app) Stop(actor identity.Actor) error {
	err := actor.RequireOperator()
	if err == nil {
		a.stop()
	}
	return err
}

// RotateKey implements operator.System.
func (a *app) RotateKey(ctx context.Context, actor identity.Actor, newKey string) (err error) {
	if err := actor.RequireOperator(); err != nil {
		return err
	}
	var next []byte
	if newKey != "" {
		if next, err = seal.ParseKey(newKey); err != nil {
			return fault.Invalid("the new master key is not valid").Try("%v", err)
		}
	}
	nodes, err := a.db.Nodes()
	if err != nil {
		return err
	}
	if len(nodes) > 1 && next == nil {
		return fault.Invalid("other nodes use this database, and each will need the new key").Try("make one with `openssl rand -hex 32`, and give it in KEYVALET_NEW_MASTER_KEY")
	}
	// Other nodes cannot unwrap the keyring again until they restart, so a new data key is added only if this node is alone.
	return a.keys.Rotate(next, len(nodes) == 1, func(rewrap func(*store.Tx) error) error {
		return a.log.Change(ctx, actor, "key.rotate", func(tx *audit.Tx, _ *audit.Entry) error {
			if err := rewrap(tx.Tx); err != nil {
				return err
			}
			return a.authority.Rotate(tx.Tx)
		})
	})
}

// Backup implements operator.System.
func (a *app) Backup(ctx context.Context, actor identity.Actor, w io.Writer) error {
	if err := actor.RequireOperator(); err != nil {
		return err
	}
	if err := a.log.Commit(func(tx *audit.Tx) error { return tx.Append(audit.Entry{Event: "backup", Actor: actor.ID}) }); err != nil {
		return err
	}
	return a.db.Backup(ctx, w)
}
