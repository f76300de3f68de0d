// Package teams takes the clicks on the buttons of the bot's cards.
package teams

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

const maxActivityBytes = 256 << 10

// API is the bot's messaging endpoint.
type API struct {
	Bot  notify.Bot
	HTTP *http.Client
	// Person finds who has an Entra object id.
	Person func(ctx context.Context, objectID string) (identity.Actor, error)
	// Decide checks again that the person may: having the card proves nothing.
	Decide func(ctx context.Context, actor identity.Actor, requestID string, approve bool) error

	keys keySet
}

// activity is what counts of a message from Teams.
type activity struct {
	Type, Name, ChannelID, ServiceURL string
	From                              struct{ AADObjectID string }
	ChannelData                       struct{ Tenant struct{ ID string } }
	// Value has another form for each kind of activity.
	Value json.RawMessage
}

type click struct {
	Trigger string
	Action  struct {
		Verb string
		Data struct{ RequestID string }
	}
}

// reply is the message that Teams shows to the person who clicked.
type reply struct {
	StatusCode int    `json:"statusCode"`
	Type       string `json:"type"`
	Value      string `json:"value"`
}

// Mount declares the route, which is served only if a bot is set up.
func (a *API) Mount(t route.Table) {
	t.In(route.Access).When(a.Bot.AppID != "").Add(route.Route{
		Pattern: "POST /teams/messages", Who: []route.Caller{route.Teams}, Summary: "Take an activity from Teams; only a click on a card gets a body",
		In: route.AnyObject, Out: route.OK(reply{}), Handler: a.receive,
	})
}

func (a *API) receive(w http.ResponseWriter, r *http.Request) {
	in, err := a.verified(r)
	if err != nil {
		wire.Error(w, err)
		return
	}
	if in.Type != "invoke" || in.Name != "adaptiveCard/action" { // such as the news of an installation
		w.WriteHeader(http.StatusOK)
		return
	}
	text, err := a.act(r.Context(), in)
	if err != nil {
		f := fault.From(err)
		if f.Cause != nil { // the broker's own failure, and no refusal
			wire.Error(w, f)
			return
		}
		text = "Nothing was changed: " + f.Message + "; " + f.Hint + "."
	}
	// A refusal is a message too, so that the person reads its cause.
	wire.JSON(w, http.StatusOK, reply{http.StatusOK, "application/vnd.microsoft.activity.message", text})
}

func (a *API) act(ctx context.Context, in *activity) (string, error) {
	var c click
	// A card's refresh comes as an action too, with the trigger "automatic".
	if json.Unmarshal(in.Value, &c) != nil || c.Trigger != "manual" || c.Action.Verb != notify.Approve && c.Action.Verb != notify.Deny {
		return "", fault.Invalid("that was no click on Approve or Deny").Try("open the request in keyvalet")
	}
	actor, err := a.Person(ctx, in.From.AADObjectID)
	if err != nil {
		return "", err
	}
	if c.Action.Verb == notify.Approve {
		return "Your approval is recorded.", a.Decide(ctx, actor, c.Action.Data.RequestID, true)
	}
	return "You denied the request.", a.Decide(ctx, actor, c.Action.Data.RequestID, false)
}
