package console

import (
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	accessPath = "/console/access"
	inboxPath  = "/console/inbox"
	pageSize   = 50
)

func (c *Console) mountAccess(t route.Table) {
	c.add(t, accessPath, page{"records", "Records", (*Console).records}, map[string]action{"add": (*Console).addRecord})
	c.add(t, accessPath+"/records/{id}", page{"record", "Record", (*Console).record}, map[string]action{
		"request": (*Console).requestRecord, "update": (*Console).updateRecord, "source": (*Console).renewSource, "delete": (*Console).deleteRecord,
		"authority": (*Console).addAuthority, "revoke-authority": (*Console).revokeAuthority, "probe": (*Console).probe,
	})
	c.add(t, accessPath+"/requests", page{"requests", "Requests", (*Console).requests}, nil)
	c.add(t, "/requests/{id}", page{"request", "Request", (*Console).lease}, map[string]action{
		"approve": answering(c.Access.Approve, "Approved."), "deny": answering(c.Access.Deny, "Denied."), "release": answering(c.Access.Release, "Ended."),
		"renew": (*Console).renew, "issue": (*Console).issue, "replay": (*Console).replay,
	})
	t.Add(route.Route{
		Pattern: "POST /requests/{id}/claim", Who: route.FormSenders, Summary: "Take a lease's issuance token, for the page's script",
		In: route.AnyForm, Out: route.OK(route.Fields{"issuanceToken": ""}), Handler: c.writing(c.claim),
	})
	c.add(t, accessPath+"/folders", page{"folders", "Folders", (*Console).folders}, map[string]action{
		"save": (*Console).saveFolder, "permit": (*Console).permit, "delete": (*Console).deleteFolder,
	})
	c.add(t, accessPath+"/policies", page{"policies", "Policies", (*Console).policies}, map[string]action{"save": (*Console).savePolicy})
	c.add(t, accessPath+"/factors/{id}", page{"factors", "Second factor", (*Console).factors}, map[string]action{"change": (*Console).changeFactors})
	c.add(t, inboxPath, page{"inbox", "Inbox", (*Console).inbox}, map[string]action{"read": (*Console).markRead})
	addOpenPage(t, "/share/{id}", "The page of a share, which does not use it up", func(w http.ResponseWriter, _ *http.Request) {
		render(w, http.StatusOK, "share", frame{Title: "A one-time share"})
	})
}

// accessTabs returns the section's pages and the current one's path, or nothing outside the section.
func accessTabs(r *request) (tabs []link, current string) {
	here := r.URL.Path
	if strings.HasPrefix(here, "/requests/") {
		here = accessPath + "/requests"
	}
	if !strings.HasPrefix(here, accessPath) {
		return nil, ""
	}
	tabs = []link{{"Records", accessPath}, {"Requests", accessPath + "/requests"}}
	if r.actor.IsAdmin() {
		tabs = append(tabs, link{"Folders", accessPath + "/folders"}, link{"Policies", accessPath + "/policies"})
	}
	if !r.actor.IsOperator() {
		tabs = append(tabs, link{"Factors", accessPath + "/factors/" + r.actor.ID})
	}
	for _, tab := range tabs {
		if strings.HasPrefix(here, tab.Path) {
			current = tab.Path
		}
	}
	return tabs, current
}

// paged is one page of a search's results.
type paged[T any] struct {
	Rows                  []T
	Query, Previous, Next string
	First, Last, Total    int64
}

// search keeps the items whose text has every word of the query.
func search[T any](r *request, path string, all []T, text func(T) string) paged[T] {
	p := paged[T]{Query: r.FormValue("q")}
	words := strings.Fields(strings.ToLower(p.Query))
	var found []T
items:
	for _, item := range all {
		has := strings.ToLower(text(item))
		for _, word := range words {
			if !strings.Contains(has, word) {
				continue items
			}
		}
		found = append(found, item)
	}
	pages := (len(found) + pageSize - 1) / pageSize
	n, _ := strconv.Atoi(r.FormValue("page"))
	n = max(1, min(n, pages))
	to := func(n int) string { return path + "?" + url.Values{"q": {p.Query}, "page": {strconv.Itoa(n)}}.Encode() }
	if n > 1 {
		p.Previous = to(n - 1)
	}
	if n < pages {
		p.Next = to(n + 1)
	}
	first, last := (n-1)*pageSize, min(n*pageSize, len(found))
	p.Rows, p.First, p.Last, p.Total = found[first:last], int64(first+1), int64(last), int64(len(found))
	return p
}

// principal reads a principal from the form. A USER may be given by email address as well as by id.
func (c *Console) principal(r *request) (policy.Principal, error) {
	p := policy.Principal{Type: r.field("type"), Value: r.field("value")}
	if p.Type != "USER" {
		return p, nil
	}
	u, err := c.People.Get(r.Context(), r.actor, p.Value)
	p.Value = u.ID
	return p, err
}

// names turns people's ids into names for a page, as far as the reader is allowed to know them.
type names struct {
	c *Console
	r *request
}

// Person returns the name to show for a person's id.
func (n names) Person(id string) string {
	if u, err := n.c.People.Get(n.r.Context(), n.r.actor, id); err == nil {
		return u.Email
	} else if id == identity.OperatorID {
		return "the operator"
	}
	return "a colleague"
}

// Principal describes the people whom p covers.
func (n names) Principal(p policy.Principal) string {
	switch p.Type {
	case "USER":
		return n.Person(p.Value)
	case "EMAIL":
		return p.Value
	}
	return "The " + strings.ToLower(p.Type) + " " + p.Value
}

var choices = map[string][]string{"sensitivity": policy.Sensitivities, "level": policy.Levels, "authority": policy.AuthorityKinds, "policy": {"visibility", "access", "lease"}}

var plainWords = map[string]string{
	"PENDING": "waiting", "REQUIRES_TRIAGE": "in triage", "APPROVED": "being prepared", "ISSUED": "active", "RENEWAL_PENDING": "renewal waiting", "UNFULFILLABLE": "failed",
	"ABSTAIN": "no objection", "AUTO_APPROVE": "allowed", "ROUTE_TO_AUTHORITY": "needs approval", "REQUIRES_HUMAN_TRIAGE": "needs triage", "DENY": "refused",
	"request": "asked", "approve": "said yes", "deny": "said no", "renew": "asked for longer", "issue": "asked to see it",
	"self-approval-block": "Own request", "sensitivity-escalation": "Sensitivity", "visibility": "Folder", "duration-caps": "Time", "request-state": "State", "authority-routing": "Approvers",
	"vault": "secret", "credential": "API access", "keeper": "Keeper",
}

// inWords returns the plain words for a state, an outcome, a step, a rule or a kind of record.
func inWords(value any) string {
	term := fmt.Sprint(value)
	if plain, ok := plainWords[term]; ok {
		return plain
	}
	return strings.ToLower(term)
}
