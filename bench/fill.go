package main

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

const rowsPerCommit = 20_000

// sizes says how much a data folder contains.
type sizes struct{ credentials, grants, auditRows int }

// caller is a token, and the credential that its grant is for.
type caller struct{ token, credential string }

// filler writes to the database of a broker that is stopped.
type filler struct {
	db   *store.DB
	keys *seal.Keys
	log  *audit.Log
}

// fill adds to the data folder of a broker that was set up and stopped, and returns a caller for each grant.
func (b *broker) fill(ctx context.Context, size sizes) (callers []caller, err error) {
	var f filler
	if f.db, err = store.Open(ctx, filepath.Join(b.dir, "sqlite", "keyvalet.db"), ""); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.db.Close()) }()
	key, _ := seal.ParseKey(masterKey) // a wrong key would fail in the next step
	if f.keys, err = seal.Unlock(ctx, f.db, seal.Master{Key: key}); err != nil {
		return nil, err
	}
	if f.log, err = audit.Open(ctx, f.db, f.keys); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.log.Close()) }()
	operator, credentials := identity.Actor{ID: identity.OperatorID}, vault.New(f.db, f.keys, f.log, inject.Check)
	minted, err := grant.New(f.db, f.keys, f.log, credentials, catalog.New(f.db, f.keys, f.log)).
		Mint(ctx, operator, grant.Request{Capabilities: []string{"h1"}, Credential: "h1", TTLMs: new(grantLife.Milliseconds())})
	if err != nil {
		return nil, err
	}
	for n := range size.credentials {
		input := vault.Input{ID: credentialID(n), Provider: "h1", Secret: []byte(strconv.Quote(upstreamKey)), Hosts: []string{http1Host}, Auth: &bearer}
		if _, err := credentials.Create(ctx, operator, input); err != nil {
			return nil, err
		}
	}
	if callers, err = f.copyGrant(ctx, *minted.Grant, size); err != nil {
		return nil, err
	}
	return callers, f.recordCalls(ctx, minted.Grant.ID, size.auditRows)
}

func credentialID(n int) string { return fmt.Sprint("account-", n) }

func (f filler) inBatches(ctx context.Context, rows int, write func(tx *audit.Tx, n int) error) error {
	for first := 0; first < rows && ctx.Err() == nil; first += rowsPerCommit {
		err := f.log.Commit(func(tx *audit.Tx) (err error) {
			for n := first; n < min(first+rowsPerCommit, rows) && err == nil; n++ {
				err = write(tx, n)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// copyGrant writes rows as package grant does, but without a sync to disk for each. If the two ever differ, the benchmark's calls
// fail.
func (f filler) copyGrant(ctx context.Context, g grant.Grant, size sizes) ([]caller, error) {
	callers, hasher := make([]caller, size.grants), f.keys.Hasher("proxy token")
	g.Permits = slices.Clone(g.Permits)
	return callers, f.inBatches(ctx, size.grants, func(tx *audit.Tx, n int) error {
		g.ID, g.Permits[0].Credential = uuid.NewString(), credentialID(n%size.credentials)
		random := make([]byte, 20)
		_, _ = rand.Read(random) // it never fails
		sum := hasher.Sum(random)
		tokenID := hex.EncodeToString(sum[16:])
		callers[n] = caller{fmt.Sprintf("%s%x%x", grant.TokenPrefix, random, sum[:12]), g.Permits[0].Credential}
		sealedGrant, err := f.keys.Seal(&g, "grant", g.ID)
		if err != nil {
			return err
		}
		sealedToken, err := f.keys.Seal(struct{}{}, "token", tokenID, g.ID)
		if err != nil {
			return err
		}
		if err := tx.Exec(`INSERT INTO grants (id, sealed, owner, created_at, ends_at) VALUES ($1, $2, $3, $4, $5)`,
			g.ID, sealedGrant, g.Owner, g.CreatedAt.UnixMilli(), g.ExpiresAt.UnixMilli()); err != nil {
			return err
		}
		return tx.Exec(`INSERT INTO tokens (id, grant_id, sealed) VALUES ($1, $2, $3)`, tokenID, g.ID, sealedToken)
	})
}

// recordCalls appends entries to the audit log: a call, then its result, and so on.
func (f filler) recordCalls(ctx context.Context, grantID string, rows int) error {
	var requestID string
	return f.inBatches(ctx, rows, func(tx *audit.Tx, n int) error {
		if n%2 == 1 {
			return tx.Append(audit.Entry{Event: audit.EventResult, Actor: identity.OperatorID, RequestID: requestID, GrantID: grantID, Credential: "h1", Status: 200, DurationMs: new(1.5)})
		}
		requestID = f.log.NewRequestID()
		return tx.Append(audit.Entry{
			Event: audit.EventCall, Actor: identity.OperatorID, RequestID: requestID, Decision: audit.Allowed, Door: "passthrough",
			GrantID: grantID, Capability: "h1/all", Credential: "h1", Host: http1Host, Method: "POST", Path: "/call",
		})
	})
}
