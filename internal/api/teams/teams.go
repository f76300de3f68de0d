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
	"github.com/keyvalet/keyvalet/internal/outside/teams"
)

const maxActivityBytes = 256 << 10

// API is the bot's messaging endpoint.
type API struct {
	Client  *teams.Client
	Buttons notify.Buttons
	// Person finds the person who has an Entra object id.
	Person func(ctx context.Context, objectID string) (identity.Actor, error)
	// Decide checks that the person may still decide the request, since their rights may have changed after the card was sent.
	Decide func(ctx context.Context, actor identity.Actor, requestID string, approve bool) error
}

type click struct {
	Trigger string
	Action  struct {
		Verb string
		Data struct{ RequestID, Proof string }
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
	t.In(route.Access).When(a.Client.AppID != "").Add(route.Route{
		Pattern: "POST /teams/messages", Who: []route.Caller{route.Teams}, Summary: "Take an activity from Teams; only a click on a card gets a body",
		In: route.AnyObject, Out: route.OK(reply{}), Handler: a.receive,
	})
}

func (a *API) receive(w http.ResponseWriter, r *http.Request) {
	in, err := a.Client.Receive(r.Context(), wire.Bearer(r), func() ([]byte, error) { return wire.ReadBody(r, maxActivityBytes, "send one activity") })
	if err != nil {
		wire.Error(w, err)
		return
	}
	if in.Type != "invoke" || in.Name != "adaptiveCard/action" { // Other activities, such as the news of an installation, need no answer.
		w.WriteHeader(http.StatusOK)
		return
	}
	text, err := a.act(r.Context(), in)
	if err != nil {
		f := fault.From(err)
		if f.Cause != nil { // This is the broker's own failure, and not a refusal of the click.
			wire.Error(w, f)
			return
		}
		text = "Nothing was changed: " + f.Message + "; " + f.Hint + "."
	}
	// A refusal is a message too, so that the person reads its cause.
	wire.JSON(w, http.StatusOK, reply{http.StatusOK, "application/vnd.microsoft.activity.message", text})
}

func (a *API) act(ctx context.Context, in *teams.Activity) (string, error) {
	var c click
	// A card's refresh comes as an action too, with the trigger "automatic".
	if json.Unmarshal(in.Value, &c) != nil || c.Trigger != "manual" || c.Action.Verb != notify.Approve && c.Action.Verb != notify.Deny {
		return "", fault.Invalid("that was no click on Approve or Deny").Try("open the request in keyvalet")
	}
	if !a.Buttons.Genuine(in.From.AADObjectID, c.Action.Verb, c.Action.Data.RequestID, c.Action.Data.Proof) {
		return "", fault.Policy("that button is not on a card that this broker sent to you").Try("open the request in keyvalet")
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
