package app

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// integration is a service that the settings turn on.
type integration struct {
	name    string
	secrets []string
	// try checks the service, given the values of its secrets. It sends nothing that a person would receive, and changes nothing.
	try func(ctx context.Context, secrets []string) error
	// passed says what a successful try has shown, and mend says what to look at if try fails.
	passed, mend string
}

const (
	discoveryPath = "/.well-known/openid-configuration"
	checkNetwork  = "check this machine's way out: DNS, firewall and upstream-proxy"
)

// prober makes the doctor's requests as the broker would, through its address checks and its proxy.
type prober struct{ *egress.Client }

func (d *doctor) integrations(p prober) (all []integration) {
	const answers, accepted = "its secret is stored and it answers; only a log-in tries the secret", "it accepts the stored secret"
	add := func(on bool, i integration) {
		if on {
			all = append(all, i)
		}
	}
	teams, twilio := d.Notify.Teams, d.Notify.TwilioAccount
	if teams.MultiTenant {
		teams.Tenant = "botframework.com"
	}
	add(d.OIDCIssuer != "", integration{"oidc", []string{"oidc-client-secret"}, p.gets(strings.TrimSuffix(d.OIDCIssuer, "/") + discoveryPath), answers, "check oidc-issuer"})
	add(d.GitHubClientID != "", integration{"github", []string{"github-client-secret"}, p.reaches("https://api.github.com/"), answers, checkNetwork})
	add(d.Entra.Tenant != "", integration{"entra", []string{"entra-client-secret"}, p.logsIn(d.Entra.Tenant, d.Entra.ClientID, "https://graph.microsoft.com"), accepted,
		"check entra-tenant and entra-client-id; if the secret has expired: keyvalet secret rotate entra-client-secret"})
	add(teams.AppID != "", integration{"teams", []string{"teams-client-secret"}, p.logsIn(teams.Tenant, teams.AppID, "https://api.botframework.com"), accepted,
		"check teams-app-id, teams-tenant and teams-multi-tenant; if the secret has expired: keyvalet secret rotate teams-client-secret"})
	add(twilio != "", integration{"twilio", []string{"twilio-auth-token"}, p.readsTwilio(twilio), accepted, "check twilio-account, or: keyvalet secret rotate twilio-auth-token"})
	const unposted = "its secrets are stored and its address is allowed; nothing was posted"
	add(d.Notify.Webhook, integration{"webhook", []string{"webhook-url", "webhook-secret"}, p.mayPost, unposted, "keyvalet secret rotate webhook-url"})
	add(d.Notify.Slack, integration{"slack", []string{"slack-webhook-url"}, p.mayPost, unposted, "keyvalet secret rotate slack-webhook-url"})
	add(d.Keeper.Config != "", integration{name: "keeper", secrets: []string{"keeper-config"}, passed: "its secret is stored; Keeper was not called, since it throttles reads"})
	sites := map[string]string{"openai": "https://auth.openai.com/", "xai": "https://auth.x.ai/", "github": "https://github.com/"}
	for _, vendor := range slices.Sorted(maps.Keys(d.vendors)) {
		add(d.vendors[vendor].ID != "", integration{"sign-in with " + vendor, nil, p.reaches(sites[vendor]), "it answers; only a sign-in tries the client id", checkNetwork})
	}
	return all
}

// checkIntegrations checks all integrations at the same time, since each may have to wait for its timeout.
func (d *doctor) checkIntegrations(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	p := prober{egress.New(d.egress)}
	defer p.Close()
	all := d.integrations(p)
	results := make([]error, len(all))
	var running sync.WaitGroup
	for n, i := range all {
		running.Go(func() { results[n] = d.try(ctx, i) })
	}
	running.Wait()
	for n, i := range all {
		if errors.Is(results[n], errNoVault) {
			d.note(i.name, Skipped, errNoVault.Error(), "")
		} else {
			d.judge(i.name, results[n], i.passed, i.mend)
		}
	}
}

var errNoVault = errors.New("its secret is in the vault, which is not open")

func (d *doctor) try(ctx context.Context, i integration) error {
	var values []string
	for _, name := range i.secrets {
		if d.vault == nil {
			return errNoVault
		}
		_, value, err := d.vault.Secret(ctx, identity.Actor{ID: identity.OperatorID}, name)
		if fault.Is(err, fault.NotFound) {
			return fault.New(fault.NotFound, "the operator secret %s is missing", name).Try("keyvalet secret create %s", name)
		} else if err != nil {
			return err
		}
		if err := unresolved("the operator secret "+name, value); err != nil {
			return fault.Invalid("%v", err).Try("keyvalet secret rotate %s", name)
		}
		values = append(values, value)
	}
	if i.try == nil {
		return nil
	}
	return i.try(ctx, values)
}

// send makes a request, and fails if the answer's status is above most. It never reads the answer's body, which may quote a secret.
func (p prober) send(ctx context.Context, method, address, form string, most int, prepare func(*http.Request)) error {
	r, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form))
	if err != nil {
		return errors.New("its address is not a URL")
	}
	if prepare != nil {
		prepare(r)
	}
	answer, err := p.HTTP(true).Do(r)
	if known, ok := errors.AsType[*fault.Error](err); ok {
		return known
	} else if err != nil {
		return p.Explain(r.URL.Host, err)
	}
	defer answer.Body.Close()
	if answer.StatusCode > most {
		return fmt.Errorf("%s answered HTTP %d", r.URL.Host, answer.StatusCode)
	}
	return nil
}

func (p prober) gets(address string) func(context.Context, []string) error {
	return func(ctx context.Context, _ []string) error {
		return p.send(ctx, http.MethodGet, address, "", http.StatusOK, nil)
	}
}

// reaches checks that a service answers. The request has no credentials, so a refusal counts as an answer too.
func (p prober) reaches(address string) func(context.Context, []string) error {
	return func(ctx context.Context, _ []string) error {
		return p.send(ctx, http.MethodHead, address, "", http.StatusInternalServerError-1, nil)
	}
}

// logsIn checks an app's secret by asking Microsoft for a token, which it then discards.
func (p prober) logsIn(tenant, clientID, resource string) func(context.Context, []string) error {
	return func(ctx context.Context, secrets []string) error {
		form := url.Values{"grant_type": {"client_credentials"}, "client_id": {clientID}, "client_secret": {secrets[0]}, "scope": {resource + "/.default"}}
		return p.send(ctx, http.MethodPost, "https://login.microsoftonline.com/"+url.PathEscape(tenant)+"/oauth2/v2.0/token", form.Encode(), http.StatusOK,
			func(r *http.Request) { r.Header.Set("Content-Type", "application/x-www-form-urlencoded") })
	}
}

func (p prober) readsTwilio(account string) func(context.Context, []string) error {
	return func(ctx context.Context, secrets []string) error {
		return p.send(ctx, http.MethodGet, "https://api.twilio.com/2010-04-01/Accounts/"+url.PathEscape(account)+".json", "", http.StatusOK,
			func(r *http.Request) { r.SetBasicAuth(account, secrets[0]) })
	}
}

// mayPost checks that the broker would be allowed to post to a webhook. It never quotes the webhook's address, which is a secret.
func (p prober) mayPost(ctx context.Context, secrets []string) error {
	u, err := url.Parse(secrets[0])
	if err != nil || u.Host == "" {
		return errors.New("its address is not a URL")
	}
	host, err := egress.NormalizeHost(u.Host)
	if err == nil {
		if scheme, err := p.Check(ctx, host, true); err == nil && scheme == u.Scheme {
			return nil
		}
	}
	return fault.Policy("its address is not a public https:// one, or its name was not found").Try("correct it with `keyvalet secret rotate`, or add its origin to allow-upstream")
}
