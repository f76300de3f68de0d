package console

import (
	"encoding/json"
	"strconv"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

type auditRow struct {
	audit.Line
	When, Who, JSON string
}

func (c *Console) audit(r *request) (any, error) {
	text := fault.Clip(r.FormValue("q"), 200)
	before, _ := strconv.ParseInt(r.FormValue("before"), 10, 64)
	found, err := c.Broker.Log.Search(r.Context(), r.actor, text, before)
	if err != nil {
		return nil, err
	}
	emails := map[string]string{r.actor.ID: r.actor.Email}
	var rows []auditRow
	for _, line := range found.Lines {
		if _, known := emails[line.Actor]; !known {
			user, _ := c.People.Get(r.Context(), r.actor, line.Actor) // An actor that is not a person, such as an app, is not found.
			emails[line.Actor] = user.Email
		}
		at, _ := time.Parse(audit.TimeFormat, line.Time)
		whole, _ := json.MarshalIndent(line, "", "  ")
		rows = append(rows, auditRow{line, at.Format("2 Jan 15:04:05"), emails[line.Actor], string(whole)})
	}
	return map[string]any{"Query": text, "Rows": rows, "Older": found.Older, "Newest": before == 0, "Everyone": r.actor.IsOperator()}, nil
}
