package gate_test

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// line is a made-up protocol, with which these tests show that the gate needs no HTTP.
// An action is one line of text. Its first word names the capability, and each further word costs a cent.
type line struct {
	text  string
	words []string
}

func (l *line) Parse(*gate.Ticket) error {
	if l.words = strings.Fields(l.text); len(l.words) == 0 {
		return fault.Invalid("the line is empty").Try("begin it with a command")
	}
	return nil
}

func (l *line) Fit(c *catalog.Capability, _ *vault.Credential) int {
	if c.ID == "openai/"+l.words[0] {
		return 1
	}
	return 0
}

func (*line) Resembles(*catalog.Capability, int) bool     { return false }
func (*line) Advise(string, []*catalog.Capability) string { return "use a known command" }
func (*line) Prepare(t *gate.Ticket) error                { return t.ChooseHost("") }
func (*line) Models(*gate.Ticket) (gate.Models, error)    { return gate.Models{}, nil }

func (*line) Reach(*gate.Ticket, string, bool) ([]gate.Reached, error) { return nil, nil }
func (*line) Variable(string, *rule.Rule) (any, error)                 { return nil, nil }

func (l *line) Show(t *gate.Ticket) (*grant.HeldCall, error) {
	return &grant.HeldCall{Host: t.Host, Body: l.text}, nil
}

func (l *line) cost() money.Amount { return money.Amount(len(strings.Fields(l.text))-1) * money.Cent }

func (l *line) Estimate(*gate.Ticket) (gate.Cost, error) {
	return gate.Cost{Worst: func(money.Amount) (money.Amount, string) { return l.cost(), "" }}, nil
}

var operator = identity.Actor{ID: identity.OperatorID}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// open returns a gate, and a principal who may use openai/chat for five cents.
func open(t *testing.T) (*gate.Gate, gate.Principal) {
	ctx, db := t.Context(), storetest.Open(t, "")
	keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(ctx, db, keys))
	t.Cleanup(func() { _ = log.Close() })
	credentials, capabilities := vault.New(db, keys, log, func(catalog.Auth, string) error { return nil }), catalog.New(db, keys, log)
	must(credentials.Create(ctx, operator, vault.Input{ID: "openai", Secret: json.RawMessage(`"the-secret"`)}))
	grants := grant.New(db, keys, log, credentials, capabilities)
	request := grant.Request{Capabilities: []string{"openai/chat"}}
	request.Limits.MaxBudgetCents = new(money.Cents(5 * money.Cent))
	pass := must(grants.Authenticate(ctx, must(grants.Mint(ctx, operator, request)).Token))
	return gate.New(gate.Config{Grants: grants, Vault: credentials, Catalog: capabilities, Log: log, UpstreamTimeout: time.Minute}), gate.Principal{Pass: pass}
}

func admit(ctx context.Context, g *gate.Gate, p gate.Principal, text string) (*gate.Ticket, error) {
	return g.Admit(ctx, p, &gate.Action{Door: "lines", Credential: "openai", Verb: "SAY", Request: &line{text: text}})
}

func TestAnotherProtocolGetsGrantsBudgetsAndRevocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, principal := open(t)
		var refusals []fault.Code
		for _, text := range []string{"", "files", "chat 1 2 3 4 5 6"} {
			_, err := admit(t.Context(), g, principal, text)
			refusals = append(refusals, fault.From(err).Code)
		}
		if !slices.Equal(refusals, []fault.Code{fault.InvalidRequest, fault.PolicyViolation, fault.BudgetExceeded}) {
			t.Errorf("refusals: %v", refusals)
		}

		connection := must(admit(t.Context(), g, principal, "chat"))
		if connection.Credential.Secret() != "the-secret" || connection.Host != "api.openai.com" {
			t.Errorf("the ticket is for %s at %s", connection.Credential.ID, connection.Host)
		}
		message := &line{text: "say 1 2 3"}
		inner := must(connection.Admit(message))
		if _, err := connection.Admit(message); !fault.Is(err, fault.RateLimited) {
			t.Errorf("a second message beside the first one's reservation: %v", err)
		}
		inner.Settle(gate.Result{Charge: money.Charge{Cost: message.cost()}})
		if _, err := connection.Admit(message); !fault.Is(err, fault.BudgetExceeded) {
			t.Errorf("a message that the budget has no room for: %v", err)
		}

		must(0, g.Grants.Revoke(t.Context(), operator, principal.Grant.ID, ""))
		time.Sleep(time.Second)
		if cause := context.Cause(connection.Context()); !fault.Is(cause, fault.TokenInvalid) {
			t.Errorf("a second after the revocation: %v", cause)
		}
		connection.Settle(gate.Result{Err: errors.New("cut")})
		view := must(g.Grants.Get(t.Context(), operator, principal.Grant.ID))
		if want := (grant.Totals{UsageCount: 2, RefusedCount: 5, Spent: 3 * money.Cent}); view.Totals != want || g.UnderWay() != 0 {
			t.Errorf("totals: %+v, with %d under way", view.Totals, g.UnderWay())
		}
		time.Sleep(time.Second) // The gate's watcher stops once nothing is under way.
	})
}
