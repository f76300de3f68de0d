package console

import (
	"cmp"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

type mePage struct {
	// Looked is set once the browser has sent its manage keys. They are not kept in a cookie, because the host's other ports would get it too.
	Looked bool
	Rows   []mineRow
}

type mineRow struct {
	signin.Mine
	Grant grantRow
}

func (c *Console) me(r *request) (any, notice, error) {
	p := mePage{Looked: r.Method == http.MethodPost}
	if !p.Looked {
		return p, notice{}, nil
	}
	n, changeErr := c.changeMine(r)
	all, err := c.SignIn.Mine(r.Context(), r.PostForm["manageKey"], r.field("apiKey"), r.address())
	for _, m := range all {
		p.Rows = append(p.Rows, mineRow{m, rowOf(m.View)})
	}
	return p, n, cmp.Or(changeErr, err)
}

// changeMine revokes a sign-in or changes its budget. Of the manage keys that the browser sends, the first names that sign-in.
func (c *Console) changeMine(r *request) (notice, error) {
	switch r.field("do") {
	case "revoke":
		return done("Revoked. The app can no longer use your account."), c.SignIn.End(r.Context(), r.field("manageKey"))
	case "budget":
		budget, err := r.budget()
		if err != nil {
			return notice{}, err
		}
		return done("The budget is changed."), c.SignIn.SetBudget(r.Context(), r.field("manageKey"), budget)
	}
	return notice{}, nil
}
