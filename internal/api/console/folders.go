package console

import (
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

func (c *Console) folders(r *request) (any, error) {
	all, err := c.Access.Folders(r.Context(), r.actor)
	return map[string]any{"Found": search(r, accessPath+"/folders", all, func(f *lease.Folder) string { return f.Name }), "Names": names{c, r}}, err
}

func (c *Console) saveFolder(r *request) (notice, error) {
	_, err := c.Access.SaveFolder(r.Context(), r.actor, r.field("id"), lease.FolderInput{Name: r.field("name")})
	return done("Saved %s.", r.field("name")), err
}

func (c *Console) permit(r *request) (_ notice, err error) {
	given := policy.Permission{Principal: policy.Principal{Type: r.field("type"), Value: r.field("value")}, Level: r.field("level")}
	if given.Level != "" { // A permission that is being removed is not looked up, since it may name someone who no longer exists.
		if given.Principal, err = c.principal(r); err != nil {
			return notice{}, err
		}
	}
	f, err := c.Access.Permit(r.Context(), r.actor, r.field("id"), given)
	if err != nil {
		return notice{}, err
	}
	return done("The permissions of %s are changed.", f.Name), nil
}

func (c *Console) deleteFolder(r *request) (notice, error) {
	return done("The folder is deleted."), c.Access.DeleteFolder(r.Context(), r.actor, r.field("id"))
}
