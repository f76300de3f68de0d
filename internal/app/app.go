// Package app reads the settings, wires the parts together, and starts and stops them.
package app

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime/debug"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/oauthlogin"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Version returns the module's version, as the Go tool recorded it.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// app is a broker with its storage open.
type app struct {
	*config
	db          *store.DB
	keys        *seal.Keys
	log         *audit.Log
	broker      *httpproto.Broker
	connections *connection.Broker
	approvals   *approval.Desk
	authority   *ca.Authority
	logins      *oauthlogin.Logins
	people      *people.Service
	consent     *consent.Service
	relay       *signin.Service
	access      *lease.Service
	notify      *notify.Service
	started     time.Time
	failing     failingJobs
	// stopping ends when the broker is asked to stop.
	stopping context.Context
	stop     context.CancelFunc
}

// withDatabase owns the data folder and has its database open while fn runs.
func (s *Settings) withDatabase(ctx context.Context, fn func(*config, *store.DB) error) (err error) {
	c, err := s.parse()
	if err != nil {
		return err
	}
	folder := Folder(s.DataDir)
	unlock, err := folder.Lock()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(store.Explain(err), unlock()) }()
	db, err := store.Open(ctx, folder.path("keyvalet.db"), s.DatabaseURL)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return fn(c, db)
}

// Serve runs a broker until ctx ends or it is asked to stop.
func Serve(ctx context.Context, s *Settings) error {
	return s.withDatabase(ctx, func(c *config, db *store.DB) (err error) {
		a := &app{config: c, db: db, started: time.Now().UTC()}
		a.stopping, a.stop = context.WithCancel(ctx)
		defer a.stop()
		// Storage stays open after the signal to stop, because the calls under way still have to be recorded.
		ctx := context.WithoutCancel(ctx)
		if err := db.Migrate(ctx); err != nil {
			return err
		}
		if a.keys, err = seal.Unlock(ctx, db, c.master); err != nil {
			return err
		}
		if a.log, err = audit.Open(ctx, db, a.keys); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, a.log.Close()) }()
		c.files.IsKey = func(text string) bool { return a.keys.IsMaster(text) || text != "" && text == c.operatorToken }
		credentials, capabilities := vault.New(db, a.keys, a.log, checkSecret), catalog.New(db, a.keys, a.log)
		rates := a.shareRates(ctx)
		if rates != nil {
			defer rates.Close()
		}
		grants := grant.New(db, a.keys, a.log, credentials, capabilities)
		a.approvals = approval.New(approval.Config{Log: a.log, Grants: grants})
		decisions := gate.New(gate.Config{
			Grants: grants, Vault: credentials, Catalog: capabilities, Log: a.log, Approvals: a.approvals, Rates: rates,
			UpstreamTimeout: c.UpstreamTimeout, AskTimeout: c.AskTimeout,
		})
		a.connections = &connection.Broker{Gate: decisions, Egress: egress.New(c.egress), Protocols: protocols()}
		a.broker = httpproto.New(httpproto.Config{
			Gate: decisions, Prices: price.New(db, a.keys, a.log), Egress: a.connections.Egress, Files: c.files, TestServer: a.connections.Test,
		})
		defer a.broker.Egress.Close()
		a.logins = oauthlogin.NewLogins(db, a.keys, a.log, credentials, a.broker.Egress)
		a.people = people.New(db, a.keys, a.log, a.broker.Grants)
		a.broker.Grants.MayOwn = a.people.Enabled
		// Among several nodes, a periodic job charges what a dead node had reserved. A lone broker does it as it starts.
		if c.DatabaseURL == "" {
			if err := a.broker.Grants.ChargeLeftReservations(ctx, 0); err != nil {
				return err
			}
		}
		return a.serve(ctx)
	})
}

// Restore loads a backup into a data folder or database that holds no vault, and says where its master key was found.
func Restore(ctx context.Context, s *Settings, backup io.Reader) (keyIn string, err error) {
	err = s.withDatabase(ctx, func(c *config, db *store.DB) error {
		return db.Restore(ctx, backup, func(tx *store.Tx) error {
			keys, err := seal.Load(tx, c.master)
			if keys == nil {
				return cmp.Or(err, errors.New("the backup holds no vault"))
			}
			keyIn = keys.Where()
			return err
		})
	})
	return keyIn, err
}
