package console

import (
	"cmp"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
)

func (c *Console) records(r *request) (any, error) {
	all, err := c.Access.Records(r.Context(), r.actor)
	p := map[string]any{"Admin": r.actor.IsAdmin(), "Keeper": c.Access.Keeper != nil, "Found": search(r, accessPath, all, func(l lease.Listed) string {
		text := l.Name + " " + l.Folder + " " + l.Sensitivity + " " + inWords(l.Source.Type)
		if l.RotationDue != "" {
			text += " rotate"
		}
		return text
	})}
	if err == nil && r.actor.IsAdmin() {
		p["Folders"], err = c.Access.Folders(r.Context(), r.actor)
	}
	return p, err
}

func (c *Console) record(r *request) (any, error) {
	record, err := c.Access.Record(r.Context(), r.actor, r.PathValue("id"))
	history, historyErr := c.Access.Authorities(r.Context(), r.actor, r.PathValue("id"))
	mine, mineErr := c.Access.List(r.Context(), r.actor, "mine")
	if err := cmp.Or(err, historyErr, mineErr); err != nil {
		return nil, err
	}
	var capabilities []string
	for _, permit := range record.Source.Permits {
		capabilities = append(capabilities, permit.Capability)
	}
	p := map[string]any{
		"Record": record, "Capabilities": capabilities, "Authorities": history, "Names": names{c, r}, "Form": r.PostForm, "Admin": r.actor.IsAdmin(),
		"Path": accessPath + "/records/" + record.ID, "Mine": slices.DeleteFunc(mine, func(v lease.View) bool { return v.RecordID != record.ID || !v.Status.Open() }),
	}
	if budget, capped := record.Source.Limits.Cap(); capped {
		p["Budget"] = budget.Number()
	}
	if r.actor.IsAdmin() {
		p["Folders"], err = c.Access.Folders(r.Context(), r.actor)
		p["Policies"], historyErr = c.policyHistories(r)
	}
	return p, cmp.Or(err, historyErr)
}

func (r *request) recordInput() lease.RecordInput {
	return lease.RecordInput{
		Name: r.field("name"), FolderID: r.field("folder"), Sensitivity: r.field("sensitivity"),
		Policies: lease.PolicyNames{Visibility: r.field("visibility"), Access: r.field("access"), Lease: r.field("lease")},
	}
}

// sourceInput reads a record's source from the form. Whatever the form has no field for is taken from the old source.
func (r *request) sourceInput(old lease.Source) (*lease.SourceInput, error) {
	budget, err := r.dollars("budgetUsd")
	old.Limits.MaxBudgetCents = (*money.Cents)(budget)
	return &lease.SourceInput{
		Type: old.Type, UID: old.UID, Limits: old.Limits, Secret: r.secret(), Credential: r.field("credential"), Capabilities: r.list("capabilities"),
	}, err
}

func (c *Console) addRecord(r *request) (_ notice, err error) {
	in := r.recordInput()
	if in.Source, err = r.sourceInput(lease.Source{Type: r.field("kind"), UID: r.field("uid")}); err != nil {
		return notice{}, err
	}
	record, err := c.Access.SaveRecord(r.Context(), r.actor, "", in)
	if err != nil {
		return notice{}, err
	}
	return notice{leadsTo: accessPath + "/records/" + record.ID}, nil
}

func (c *Console) updateRecord(r *request) (notice, error) {
	_, err := c.Access.SaveRecord(r.Context(), r.actor, r.PathValue("id"), r.recordInput())
	return done("Saved."), err
}

func (c *Console) renewSource(r *request) (notice, error) {
	old, err := c.Access.Record(r.Context(), r.actor, r.PathValue("id"))
	if err != nil {
		return notice{}, err
	}
	source, err := r.sourceInput(old.Source)
	if err == nil {
		_, err = c.Access.SaveRecord(r.Context(), r.actor, old.ID, lease.RecordInput{Source: source})
	}
	return done("Saved. The record is not due for rotation."), err
}

func (c *Console) deleteRecord(r *request) (notice, error) {
	return notice{leadsTo: accessPath}, c.Access.DeleteRecord(r.Context(), r.actor, r.PathValue("id"))
}

// moment reads a field for a date and time, in UTC. The result is zero if the field is empty.
func (r *request) moment(name string) (time.Time, error) {
	t, err := time.Parse("2006-01-02T15:04", r.field(name))
	if err != nil && r.field(name) != "" {
		return t, fault.Invalid("the date is not valid").Try("write it like 2030-01-31T09:00")
	}
	return t, nil
}

func (c *Console) addAuthority(r *request) (notice, error) {
	principal, err := c.principal(r)
	from, fromErr := r.moment("from")
	to, toErr := r.moment("to")
	if err = cmp.Or(err, fromErr, toErr); err == nil {
		in := lease.AuthorityInput{Kind: r.field("kind"), Principal: principal, ValidFrom: from, ValidTo: to, Supersedes: r.field("supersedes")}
		_, err = c.Access.AddAuthority(r.Context(), r.actor, r.PathValue("id"), in)
	}
	return done("The authority is added."), err
}

func (c *Console) revokeAuthority(r *request) (notice, error) {
	return done("The authority has ended. It stays in the history."), c.Access.RevokeAuthority(r.Context(), r.actor, r.PathValue("id"), r.field("id"))
}

func (c *Console) probe(r *request) (notice, error) {
	minutes, err := r.count("minutes")
	if err != nil {
		return notice{}, err
	}
	d, err := c.Access.Probe(r.Context(), r.actor, lease.ProbeInput{User: r.field("user"), RecordID: r.PathValue("id"), DurationMinutes: minutes})
	return notice{Text: "If " + r.field("user") + " asked now", Hint: "No request was made. The probe is in the audit log.", Decision: d}, err
}

// count reads a whole number from a field that must not be empty.
func (r *request) count(name string) (int, error) {
	n, err := r.whole(name, name)
	if n == nil {
		return 0, cmp.Or(err, error(fault.Invalid("the number of %s is missing", name).Try("fill in every number")))
	}
	return int(*n), nil
}
