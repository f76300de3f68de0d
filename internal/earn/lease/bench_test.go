package lease

import (
	"encoding/json"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

// BenchmarkListing has one of 1,000 people list 10,000 records in 100 folders, all of which they may see.
func BenchmarkListing(b *testing.B) {
	ctx, s := b.Context(), serviceOn(b, storetest.Open(b, ""))
	var actor identity.Actor
	var folders []string
	for f := range 100 {
		permissions := []policy.Permission{{Principal: policy.Principal{Type: "GROUP", Value: "staff"}, Level: "VIEWER"}}
		for n := range 10 {
			u := sure(s.People.Create(ctx, asOperator, people.Input{Email: fmt.Sprintf("p%d-%d@example.com", f, n), Role: identity.Requester, Groups: []string{"staff"}}))
			actor = identity.Actor{ID: u.ID, Role: u.Role}
			permissions = append(permissions, policy.Permission{Principal: policy.Principal{Type: "USER", Value: u.ID}, Level: "EDITOR"})
		}
		folders = append(folders, sure(s.SaveFolder(ctx, asOperator, "", FolderInput{fmt.Sprint("Folder ", f), permissions})).ID)
	}
	var id string
	sure(0, s.DB.Write(ctx, store.Synced, func(tx *store.Tx) error {
		for n := range 10000 {
			id = uuid.NewString()
			sure(0, s.records.Put(tx, id, &Record{
				ID: id, Name: "Server " + id[:8], FolderID: folders[n%100], Sensitivity: "LOW", Source: Source{Type: FromVault, Revision: 1}, Policies: systemPolicies, CreatedAt: time.Now().UTC(),
			}))
		}
		return nil
	}))
	list := func(b *testing.B) {
		if all := sure(s.Records(ctx, actor)); len(all) != 10000 || json.NewEncoder(io.Discard).Encode(all) != nil {
			b.Fatalf("%d records", len(all))
		}
	}
	list(b)
	b.Run("warm", func(b *testing.B) {
		for b.Loop() {
			list(b)
		}
	})
	b.Run("after a write", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			sure(s.SaveRecord(ctx, asOperator, id, RecordInput{Name: "Renamed"}))
			b.StartTimer()
			list(b)
		}
	})
}
