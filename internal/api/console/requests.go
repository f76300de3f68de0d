package console

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

func (c *Console) requests(r *request) (any, error) {
	view := cmp.Or(r.FormValue("view"), "open")
	rows, err := c.Access.List(r.Context(), r.actor, view)
	return map[string]any{"Rows": rows, "View": view, "Views": []link{{"Open", "open"}, {"For me to decide", "waiting"}, {"Mine", "mine"}, {"All", "all"}}}, err
}

func (c *Console) lease(r *request) (any, error) {
	v, err := c.Access.Get(r.Context(), r.actor, r.PathValue("id"))
	trace, traceErr := c.Access.Trace(r.Context(), r.actor, r.PathValue("id"))
	record, hidden := c.Access.Record(r.Context(), r.actor, v.RecordID) // Someone may approve a request without being allowed to see its record.
	mine := v.RequesterID == r.actor.ID
	return map[string]any{
		"Request": v, "Trace": trace, "Path": "/requests/" + v.ID, "Mine": mine, "SeesRecord": hidden == nil,
		"MayEnd": v.Status.Open() && (mine || r.actor.IsAdmin() || hidden == nil && record.Source.Owner == r.actor.ID),
	}, cmp.Or(err, traceErr)
}

func (r *request) asked() (lease.Ask, error) {
	minutes, err := r.count("minutes")
	return lease.Ask{Justification: r.field("justification"), DurationMinutes: &minutes}, err
}

func (c *Console) requestRecord(r *request) (notice, error) {
	in, err := r.asked()
	if err != nil {
		return notice{}, err
	}
	in.RecordID = r.PathValue("id")
	v, err := c.Access.Request(r.Context(), r.actor, in)
	return notice{leadsTo: "/requests/" + v.ID}, err
}

func answering(answer func(context.Context, identity.Actor, string, lease.Answer) (lease.View, error), text string) action {
	return func(_ *Console, r *request) (notice, error) {
		_, err := answer(r.Context(), r.actor, r.PathValue("id"), lease.Answer{Reason: r.field("reason")})
		return notice{Text: text}, err
	}
}

func (c *Console) renew(r *request) (notice, error) {
	in, err := r.asked()
	if err != nil {
		return notice{}, err
	}
	v, err := c.Access.Renew(r.Context(), r.actor, r.PathValue("id"), in)
	if v.Status.Waiting() {
		return done("Asked for longer. Until that is approved, the lease keeps its end."), err
	}
	return done("Renewed."), err
}

// claim returns the issuance token to the page's script, which keeps it in this origin's storage.
func (c *Console) claim(w http.ResponseWriter, r *request) {
	token, err := c.Access.Claim(r.Context(), r.actor, r.PathValue("id"))
	if err != nil {
		wire.Error(w, err)
		return
	}
	wire.JSON(w, http.StatusOK, map[string]string{"issuanceToken": token})
}

func (c *Console) issue(r *request) (notice, error) {
	in := lease.IssueInput{IssuanceToken: r.field("issuanceToken"), Proof: r.proof(), Address: r.address(), UserAgent: r.UserAgent()}
	out, err := c.Access.Issue(r.Context(), r.actor, r.PathValue("id"), in)
	switch {
	case err != nil || out.Challenge != nil:
		return c.challenged(r, out.Challenge, err)
	case out.Minted != nil:
		return notice{Text: "Your proxy token", Hint: "Copy it now: it is not shown again. It works until the lease ends.", Secret: out.Minted.Token}, nil
	}
	return notice{Text: "Your one-time link", Hint: "It shows the secret once, to whoever opens it.", Secret: out.ShareURL, Opens: true}, nil
}

func (c *Console) replay(r *request) (notice, error) {
	replay, err := c.Access.Replay(r.Context(), r.actor, r.PathValue("id"))
	n := notice{Text: "Every decision comes out the same, also under today's policies.", Failed: !replay.Matches}
	for _, d := range replay.Decisions {
		now := d.Today
		if !replay.Matches {
			now = d.Replayed
		}
		if was := d.Original; was.Outcome != now.Outcome {
			n.Points = append(n.Points, fmt.Sprintf("The %s step was “%s” and would be “%s”: %s", was.Stage, inWords(was.Outcome), inWords(now.Outcome), now.Reason))
		}
	}
	if n.Points == nil { // Nothing else differs, but the answer of a single rule still may.
		n.Points = replay.Differences
	}
	if !replay.Matches {
		n.Text = "A decision does not come out the same from its stored inputs."
	} else if !replay.MatchesToday {
		n.Text = "Every decision comes out the same from its stored inputs, but not under today's policies."
	}
	return n, err
}

func (c *Console) inbox(r *request) (any, error) { return c.Notify.Inbox(r.Context(), r.actor.ID) }

func (c *Console) markRead(r *request) (notice, error) {
	return notice{}, c.Notify.MarkRead(r.Context(), r.actor.ID)
}
