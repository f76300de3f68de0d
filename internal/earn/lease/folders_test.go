package lease

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

func TestChangesToAFoldersPermissionsAtOnceAllHold(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, s := t.Context(), serviceOn(t, db)
		permission := func(email, level string) policy.Permission {
			return policy.Permission{Principal: policy.Principal{Type: "EMAIL", Value: email}, Level: level}
		}
		id := sure(s.SaveFolder(ctx, asOperator, "", FolderInput{Name: "Network", Permissions: []policy.Permission{
			permission("gone@example.com", "VIEWER"), permission("lowered@example.com", "MANAGER"),
		}})).ID
		changes := []policy.Permission{permission("gone@example.com", ""), permission("Lowered@Example.com", "VIEWER")}
		want := []policy.Permission{permission("lowered@example.com", "VIEWER")}
		for i := range 20 {
			added := permission(fmt.Sprint(i, "@example.com"), "VIEWER")
			changes, want = append(changes, added), append(want, added)
		}
		var all sync.WaitGroup
		for _, change := range changes {
			all.Go(func() { sure(s.Permit(ctx, asOperator, id, change)) })
		}
		all.Wait()
		got := sure(s.Folders(ctx, asOperator))[0].Permissions
		if len(got) != len(want) || slices.ContainsFunc(want, func(p policy.Permission) bool { return !slices.Contains(got, p) }) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}
