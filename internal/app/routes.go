package app

import (
	"cmp"
	"context"
	"net/url"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api"
	consentapi "github.com/keyvalet/keyvalet/internal/api/consent"
	"github.com/keyvalet/keyvalet/internal/api/console"
	"github.com/keyvalet/keyvalet/internal/api/mcp"
	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/route"
	signinapi "github.com/keyvalet/keyvalet/internal/api/signin"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/learn"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
)

// The values of --plane.
const planeAll, planeData, planeControl = "all", "data", "control"

// linkURL is the public address as people get it. Passkeys refuse an IP address, so loopback is localhost.
func (a *app) linkURL() *url.URL {
	link := *a.publicURL
	if api.IsLoopback(link.Hostname()) {
		link.Host = strings.TrimSuffix("localhost:"+link.Port(), ":")
	}
	return &link
}

// handler wires the routes, once the public address is known.
func (a *app) handler(ctx context.Context) (*api.Handler, error) {
	folderToken, err := Folder(a.DataDir).ensureToken()
	if err != nil {
		return nil, err
	}
	if a.authority, err = ca.New(a.db, a.keys); err != nil {
		return nil, err
	}
	if a.relay, err = a.openSignIn(ctx); err != nil {
		return nil, err
	}
	login := a.login()
	governing := lease.Config{
		DB: a.db, Keys: a.keys, Log: a.log, Grants: a.broker.Grants, Approvals: a.approvals, People: a.people, Passkeys: login, Rates: a.broker.Rates, Keeper: a.openKeeper(), LinkURL: a.linkURL().String(), Version: Version(),
	}
	governing.Notify, governing.SMS = a.openNotify()
	a.notify, a.access = governing.Notify, lease.New(governing)
	a.people.OnShutOut = a.access.EndRequestsOf
	b, links := a.broker, a.linkURL()
	a.consent = consent.New(consent.Config{DB: a.db, Rates: b.Rates, Keys: a.keys, Log: a.log, Grants: b.Grants, Vault: b.Vault, Approvals: a.approvals, Issuer: a.publicURL.String(), TokenTTL: a.tokenTTL})
	managing := &operator.API{
		Vault: b.Vault, Catalog: b.Catalog, Grants: b.Grants, Log: a.log, Broker: b, People: a.people, Consent: a.consent, Notify: a.notify, SignIn: a.relay,
		Access: a.access, Approvals: a.approvals, System: a, CA: a.authority, SecretFiles: a.secretFiles,
		Logins: a.logins, Connections: a.connections, Learn: &learn.Service{Grants: b.Grants, Catalog: b.Catalog, Prices: b.Prices, Log: a.log},
		Token: cmp.Or(a.operatorToken, folderToken), FolderToken: folderToken, BaseURL: a.publicURL.String(), LinkURL: links.String(), Stopping: a.stopping.Done(),
	}
	pages := &console.Console{
		People: a.people, Consent: a.consent, SignIn: a.relay, Access: a.access, Approvals: a.approvals, Notify: a.notify, Broker: b,
		PublicURL: links, Bearer: managing.Authenticate, Methods: login.Methods(),
	}
	login.Start = pages.StartSession
	doors := proxy.Doors{Broker: b, Connections: a.connections, Consent: a.consent, SignIn: a.relay, CA: a.authority, Tunnels: proxy.NewTunnels(), LinkURL: links.String()}
	if a.relay != nil {
		a.people.OnDisable = append(a.people.OnDisable, a.relay.RevokeAppsOf)
	}
	clicks, metrics := a.teamsClicks(), b.Telemetry.Metrics()
	plane := func(name string) api.Plane {
		p := api.Plane{Proxies: name != planeControl}
		asking := &consentapi.API{Consent: a.consent, LinkURL: links.String()}
		if name != planeData {
			p.Home, asking.Owner = pages.Home, managing.Authenticate
		}
		p.Routes = func(t route.Table) {
			pages.MountFiles(t)
			asking.Mount(t)

			data := t.When(name != planeControl)
			doors.Mount(data)
			mcp.Door{Doors: doors, Version: Version()}.Mount(data)
			asking.MountForApps(data)
			signinapi.API{SignIn: a.relay}.Mount(data)
			pages.MountSignIn(data)

			control := t.When(name != planeData)
			managing.Mount(control)
			login.Mount(control)
			pages.Mount(control)
			clicks.Mount(control)
			api.MountMetrics(control, metrics, managing.Authenticate)
		}
		return p
	}
	var socket *api.Plane
	// A data-plane node still serves the operator API on its socket, which the commands on its machine need.
	if a.Plane == planeData {
		socket = new(plane(planeAll))
	}
	return api.New(api.Config{
		Doors: doors, Port: plane(a.Plane), Socket: socket, Telemetry: b.Telemetry,
		Ready: a.ready, NewRequestID: a.log.NewRequestID,
		PublicURL: a.publicURL, AllowRemote: a.AllowRemote, TrustedProxies: a.proxies, ClientTimeout: a.ClientTimeout,
	}), nil
}
