package console

import (
	"cmp"
	"slices"

	"github.com/keyvalet/keyvalet/internal/access"
	"github.com/keyvalet/keyvalet/internal/access/policy"
	"github.com/keyvalet/keyvalet/internal/fault"
)

func (c *Console) folders(r *request) (any, error) {
	all, err := c.Access.Folders(r.Context(), r.actor)
	return map[string]any{"Found": search(r, accessPath+"/folders", all, func(f *access.Folder) string { return f.Name }), "Names": names{c, r}}, err
}

func (c *Console) saveFolder(r *request) (notice, error) {
	_, err := c.Access.SaveFolder(r.Context(), r.actor, r.field("id"), access.FolderInput{Name: r.field("name")})
	return done("Saved %s.", r.field("name")), err
}

// permit sets a principal's level in a folder or, for no level, removes it.
func (c *Console) permit(r *request) (notice, error) {
	all, err := c.Access.Folders(r.Context(), r.actor)
	i := slices.IndexFunc(all, func(f *access.Folder) bool { return f.ID == r.field("id") })
	if i < 0 {
		return notice{}, cmp.Or(err, error(fault.New(fault.NotFound, "there is no such folder").Try("it may have been deleted")))
	}
	given := policy.Permission{Principal: policy.Principal{Type: r.field("type"), Value: r.field("value")}, Level: r.field("level")}
	var added []policy.Permission
	if given.Level != "" {
		if given.Principal, err = c.principal(r); err != nil {
			return notice{}, err
		}
		added = append(added, given)
	}
	kept := slices.DeleteFunc(append([]policy.Permission{}, all[i].Permissions...), func(p policy.Permission) bool { return p.Principal == given.Principal })
	_, err = c.Access.SaveFolder(r.Context(), r.actor, all[i].ID, access.FolderInput{Permissions: append(kept, added...)})
	return done("The permissions of %s are changed.", all[i].Name), err
}

func (c *Console) deleteFolder(r *request) (notice, error) {
	return done("The folder is deleted."), c.Access.DeleteFolder(r.Context(), r.actor, r.field("id"))
}
