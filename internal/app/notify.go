package app

import (
	"context"
	"fmt"
	"net/url"

	"github.com/google/uuid"
	"github.com/spf13/pflag"

	teamsapi "github.com/keyvalet/keyvalet/internal/api/teams"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/outside/teams"
	"github.com/keyvalet/keyvalet/internal/outside/twilio"
)

// NotifySettings choose the channels. Their secrets are operator secrets.
type NotifySettings struct {
	Webhook, Slack            bool
	Teams                     teams.Bot
	TwilioAccount, TwilioFrom string
}

func (s *NotifySettings) declare(f *pflag.FlagSet) {
	f.BoolVar(&s.Webhook, "notify-webhook", false, "post notifications to the operator secret webhook-url, signed with webhook-secret")
	f.BoolVar(&s.Slack, "notify-slack", false, "post notifications to the operator secret slack-webhook-url")
	f.StringVar(&s.Teams.AppID, "teams-app-id", "", "app `ID` of a Teams bot; its secret is the operator secret teams-client-secret")
	f.StringVar(&s.Teams.Tenant, "teams-tenant", "", "`ID` of the Entra tenant whose people the bot writes to")
	f.BoolVar(&s.Teams.MultiTenant, "teams-multi-tenant", false, "the bot is registered as multi-tenant")
	f.StringVar(&s.Teams.ServiceURL, "teams-service-url", "https://smba.trafficmanager.net/teams/", "`URL` of Teams' service for bots")
	f.StringVar(&s.TwilioAccount, "twilio-account", "", "account `SID` for SMS codes; its token is the operator secret twilio-auth-token")
	f.StringVar(&s.TwilioFrom, "twilio-from", "", "`SENDER` of SMS codes: a phone number, or a messaging service's SID")
}

var (
	twilioAccount = lazy.Regexp(`^AC[0-9a-fA-F]{32}$`)
	twilioSender  = lazy.Regexp(`^(\+[1-9][0-9]{4,14}|MG[0-9a-fA-F]{32})$`)
)

func (c *config) parseNotify() {
	s := &c.Notify
	if s.Teams.AppID != "" || s.Teams.Tenant != "" {
		for setting, id := range map[string]*string{"teams-app-id": &s.Teams.AppID, "teams-tenant": &s.Teams.Tenant} {
			parsed, err := uuid.Parse(*id)
			c.require(err == nil, setting, "a Teams bot needs it, as the GUID that Entra shows")
			*id = parsed.String()
		}
		u, err := url.Parse(s.Teams.ServiceURL)
		c.require(err == nil && u.Scheme == "https" && u.Host != "", "teams-service-url", "it takes an https:// URL")
	}
	if s.TwilioAccount != "" || s.TwilioFrom != "" {
		c.require(twilioAccount().MatchString(s.TwilioAccount), "twilio-account", "SMS needs it, as AC and 32 hex digits")
		c.require(twilioSender().MatchString(s.TwilioFrom), "twilio-from", "SMS needs it, as a number like +15551234567 or as MG and 32 hex digits")
	}
}

func (a *app) operatorSecret(ctx context.Context, name string) (string, error) {
	_, value, err := a.broker.Vault.Secret(ctx, identity.Actor{ID: identity.OperatorID}, name)
	if err != nil {
		return "", fmt.Errorf("read the operator secret %s: %w", name, err)
	}
	return value, nil
}

// secretNamed returns a function that reads the current value of an operator secret.
func (a *app) secretNamed(name string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) { return a.operatorSecret(ctx, name) }
}

func (a *app) teamsClient() *teams.Client {
	return teams.New(a.Notify.Teams, a.broker.Egress.HTTP(true), a.secretNamed("teams-client-secret"))
}

// openNotify needs the public address. The SMS is nil if it is not set up.
func (a *app) openNotify() (*notify.Service, *twilio.Client) {
	remote := notify.Remote{HTTP: a.broker.Egress.HTTP(true), Secret: a.operatorSecret}
	s := notify.New(a.db, a.keys, a.linkURL().String())
	if a.Notify.Webhook {
		s.Channels["webhook"] = notify.Webhook{Remote: remote}
	}
	if a.Notify.Slack {
		s.Channels["slack"] = notify.Slack{Remote: remote}
	}
	if a.Notify.Teams.AppID != "" {
		s.Channels["teams"] = notify.NewTeams(a.db, a.keys, a.teamsClient(), a.directoryID)
	}
	a.approvals.Notify = s
	if a.Notify.TwilioAccount == "" {
		return s, nil
	}
	return s, &twilio.Client{HTTP: remote.HTTP, Token: a.secretNamed("twilio-auth-token"), Account: a.Notify.TwilioAccount, From: a.Notify.TwilioFrom}
}

func (a *app) teamsClicks() *teamsapi.API {
	decide := func(ctx context.Context, actor identity.Actor, id string, approve bool) error {
		answer := a.access.Deny
		if approve {
			answer = a.access.Approve
		}
		_, err := answer(ctx, actor, id, lease.Answer{FirstOnly: true})
		return err
	}
	return &teamsapi.API{Client: a.teamsClient(), Buttons: notify.NewButtons(a.keys), Person: a.people.ByDirectoryID, Decide: decide}
}

// directoryID returns a person's object id in Entra ID. It is empty for the operator, and for a person who is disabled or has never
// logged in with Entra ID.
func (a *app) directoryID(ctx context.Context, userID string) (string, error) {
	person, err := a.people.Get(ctx, identity.Actor{ID: identity.OperatorID}, userID)
	if fault.Is(err, fault.NotFound) || person.Disabled {
		return "", nil
	}
	return person.DirectoryID, err
}
