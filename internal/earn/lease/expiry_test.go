package lease

import (
	"encoding/json"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// An earlier release revoked a lease's grant and left the lease running.
func TestALeaseThatOutlivedItsGrantEndsAtItsNextActionOrJob(t *testing.T) {
	ctx, s := t.Context(), serviceOn(t, storetest.Open(t, ""))
	credentials := vault.New(s.DB, s.Keys, s.Log, func(catalog.Auth, string) error { return nil })
	sure(credentials.Create(ctx, asOperator, vault.Input{ID: "lent", Provider: "openai", Secret: json.RawMessage(`"sk-0123456789"`)}))
	requesters := policy.Permission{Principal: policy.Principal{Type: "ROLE", Value: "REQUESTER"}, Level: "VIEWER"}
	folder := sure(s.SaveFolder(ctx, asOperator, "", FolderInput{Name: "Keys", Permissions: []policy.Permission{requesters}}))
	source := &SourceInput{Type: FromCredential, Credential: "lent", Capabilities: []string{"openai/chat"}}
	record := sure(s.SaveRecord(ctx, asOperator, "", RecordInput{Name: "OpenAI", FolderID: folder.ID, Source: source}))
	ann := identity.Actor{ID: sure(s.People.Create(ctx, asOperator, people.Input{Email: "ann@example.com"})).ID}
	s.Grants.OnRevoke = nil

	for name, notice := range map[string]func(id string){
		"renewing": func(id string) {
			if _, err := s.Renew(ctx, ann, id, Ask{}); !fault.Is(err, fault.Conflict) {
				t.Errorf("renewing got %v", err)
			}
		},
		"the job": func(string) { sure(0, s.syncPermissions(ctx)) },
	} {
		id := sure(s.Request(ctx, ann, Ask{RecordID: record.ID, Justification: "work"})).ID
		sure(0, s.Grants.Revoke(ctx, asOperator, sure(s.Approve(ctx, asOperator, id, Answer{})).GrantID, ""))
		if status := sure(s.Get(ctx, ann, id)).Status; status != policy.Issued {
			t.Fatalf("the lease is %s before %s", status, name)
		}
		notice(id)
		if status := sure(s.Get(ctx, ann, id)).Status; status != policy.Released {
			t.Errorf("the lease is %s after %s", status, name)
		}
	}
}
