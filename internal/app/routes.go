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
	"github.com/keyvalet/keyvalet/internal/api/openapi"
	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	signinapi "github.com/keyvalet/keyvalet/internal/api/signin"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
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
	authority, err := ca.New(a.keys.Derive("interception CA"))
	if err != nil {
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
		Access: a.access, Approvals: a.approvals, System: a, CA: authority.PEM(), SecretFiles: a.secretFiles,
		Logins: a.logins,
		Token:  cmp.Or(a.operatorToken, folderToken), FolderToken: folderToken, BaseURL: a.publicURL.String(), LinkURL: links.String(), Stopping: a.stopping.Done(),
	}
	pages := &console.Console{
		People: a.people, Consent: a.consent, SignIn: a.relay, Access: a.access, Approvals: a.approvals, Notify: a.notify, Broker: b,
		PublicURL: links, Bearer: managing.Authenticate, Methods: login.Methods(),
	}
	login.Start = pages.StartSession
	doors := proxy.Doors{Broker: b, Approvals: a.approvals, Consent: a.consent, SignIn: a.relay, CA: authority, Tunnels: proxy.NewTunnels(), LinkURL: links.String()}
	data := []api.Routes{doors.Mount, mcp.Door{Doors: doors, Version: Version()}.Mount, pages.MountSignIn}
	control := []api.Routes{managing.Mount, login.Mount, pages.Mount, api.Metrics(b.Telemetry, managing.Authenticate)}
	if a.relay != nil {
		a.people.OnDisable = append(a.people.OnDisable, a.relay.RevokeAppsOf)
		data = append(data, signinapi.API{SignIn: a.relay}.Mount)
	}
	if a.Notify.Teams.AppID != "" {
		control = append(control, a.teamsClicks().Mount)
	}
	plane := func(name string) (p api.Plane) {
		asking := &consentapi.API{Consent: a.consent, LinkURL: links.String()}
		p.Routes = []api.Routes{pages.MountFiles, openapi.Mount, asking.Mount}
		if name != planeControl {
			p.Proxies, p.Routes = true, append(append(p.Routes, asking.MountForApps), data...)
		}
		if name != planeData {
			p.Home, p.Routes, asking.Owner = pages.Home, append(p.Routes, control...), managing.Authenticate
		}
		return p
	}
	var socket *api.Plane
	if a.Plane == planeData { // the commands on this machine still need the operator API
		socket = new(plane(planeAll))
	}
	return api.New(api.Config{
		Doors: doors, Port: plane(a.Plane), Socket: socket, Telemetry: b.Telemetry,
		Ready: a.db.Ping, NewRequestID: a.log.NewRequestID,
		PublicURL: a.publicURL, AllowRemote: a.AllowRemote, TrustedProxies: a.proxies, ClientTimeout: a.ClientTimeout,
	}), nil
}
