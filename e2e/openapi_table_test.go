package e2e

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
	pipeline "github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// apiRow describes a route. A body is nil for none, a shape for JSON, or a mediaTypes.
type apiRow struct {
	// route may have several methods, and a query whose kinds are those of queryShapes.
	route string
	// auth lists the security schemes, of which any one will do.
	auth, summary string
	in            any
	out           map[int]any
}

type apiGroup struct {
	tag, about string
	// otherwise is the body under any status that a row does not name.
	otherwise any
	rows      []apiRow
}

// mediaTypes gives each type's shape, or nil.
type mediaTypes map[string]any

var queryShapes = map[string]any{"": "", "N": 0, "BOOL": false, "TIME": time.Time{}}

// apiTable is the source of openapi.json.
func apiTable() []apiGroup {
	type fields = shapeFields
	const owner, caller, anApp = "operator personal", "proxy app", "none appSecret publishableKey"
	const reader = "session " + owner
	ok := func(body any) map[int]any { return map[int]any{200: body} }
	created := func(body any) map[int]any { return map[int]any{201: body} }
	needs := func(shape any, names string) any { return shapeNeeding{shape, names} }
	var (
		when, anyJSON, anyObject = time.Time{}, json.RawMessage{}, fields{"*": true}
		anything, form           = mediaTypes{"*/*": nil}, mediaTypes{"application/x-www-form-urlencoded": anyObject}
		html                     = mediaTypes{"text/html": nil}
		modelsAnswer             = ok(mediaTypes{"application/json": anyObject, "text/event-stream": nil})
		chat                     = needs(fields{"model": "", "messages": shapeList{anyObject}, "stream?": false, "*": true}, "model messages")
		alive, deleted, own      = fields{"ok": true, "service": ""}, ok(operator.Deleted{}), fault.Error{}
		textError                = shapeNamed{"TextError", fields{"error": "", "hint?": "", "details?": fields{"formErrors": []string{}, "fieldErrors": wire.FieldErrors{}}}}
		keySet                   = shapeNamed{"KeySet", fields{"keys": shapeList{fields{"kty": "", "kid": "", "*": true}}}}
		claimed                  = fields{"issuanceToken": ""}
		briefGrant               = fields{"id": "", "appName": "", "appUrl": "", "scope": grant.AppScope{}, "status": "", "createdAt": when, "expiresAt": "", "usageCount": 0}
		appGrant                 = shapeNamed{"AppGrant", fields{
			"id": "", "appName": "", "appUrl": "", "scope": grant.AppScope{}, "status": "", "createdAt": when, "expiresAt": "", "usageCount": 0,
			"requestId": "", "version": "", "reason": "", "approvedAt?": when, "revokedAt?": when, "usageBudgetCents": 0, "spentUsd": money.Dollar,
		}}
		envelope = fields{"capability": "", "credential?": "", "request": fields{
			"method": "", "path": "", "headers?": shapeList{fields{"name": "", "value": ""}},
			"body?": "", "multipart?": map[string]string{}, "multipartFiles?": []pipeline.FormFile{}, "bodyFilePath?": "",
		}}
		appAsks = fields{"appName": "", "appUrl": "", "reason": "", "*": true, "scope": fields{
			"provider": "", "models": []string{}, "capabilities": []string{}, "maxBudgetCents?": 0, "maxRequests?": 0, "rateLimit?": 0, "*": true,
		}}
		appAsked = fields{"id": "", "createdAt": when, "appName": "", "appUrl": "", "scope": grant.AppScope{}, "reason": ""}
	)
	// page gives the rows of a page for those who are logged in, and of its forms.
	page := func(path, title, actions string) []apiRow {
		rows := []apiRow{{"GET " + path, reader, title, nil, ok(html)}}
		for action := range strings.FieldsSeq(actions) {
			rows = append(rows, apiRow{"POST " + path + "/" + action, "session", title + ": its " + action + " form", form, ok(html)})
		}
		return rows
	}
	var preflights []apiRow
	for path := range strings.FieldsSeq(`/health /.well-known/jwks.json /grant-requests /tokens /tokens/{token}/inspect /grants/{id} /proxy/chat /v1/
		/auth/providers /auth/start /auth/poll/{id} /auth/whoami /auth/revoke /auth/usage /auth/budget`) {
		preflights = append(preflights, apiRow{"OPTIONS " + path, "", "Allow any site's page", nil, map[int]any{204: nil}})
	}

	return []apiGroup{
		{"calls", "Doors to an upstream. Its answers pass through, scrubbed, under any status.", mediaTypes{"application/json": shapeOneOf{own, anyJSON}, "*/*": nil}, []apiRow{
			{"GET,HEAD,DELETE,OPTIONS " + passthroughRoute, caller, "Call the upstream's own path, which may hold slashes; the token may also go where its SDK puts the key", nil, ok(anything)},
			{"POST,PUT,PATCH " + passthroughRoute, caller, "Send a body to the upstream's own path", anything, ok(anything)},
			{"POST /aivault/proxy", caller, "Make the call that an envelope describes", needs(envelope, "capability request"), ok(anything)},
			{"GET /aivault/ws", caller, "Open a WebSocket whose first message is {capability, path, credential?, headers?, protocols?}", nil, map[int]any{101: nil}},
			{"POST /mcp", caller, "Send one message of the Model Context Protocol; other methods are refused", needs(fields{"jsonrpc": "", "method?": "", "*": true}, "jsonrpc"),
				map[int]any{200: fields{"jsonrpc": "", "id": anyJSON, "result?": anyObject, "error?": anyObject}, 202: nil}},
		}},
		{"callers", "What the holder of a token may learn and ask for.", own, []apiRow{
			{"GET /aivault/me", caller, "Show the token's capabilities, limits and what is left", nil, ok(pipeline.Me{})},
			{"POST /aivault/access-requests", "proxy", "Ask the owner for more capabilities", needs(grant.AskInput{}, "capabilities"), created(proxy.AccessRequest{})},
			{"GET /aivault/access-requests/{id}", caller, "Poll a request for more", nil, ok(proxy.AccessRequest{})},
			{"GET /ca.pem", "", "Get the root of the certificates inside tunnels", nil, ok(anything)},
		}},
		{"vault", "Credentials, operator secrets and the catalogue. No answer holds a secret.", own, []apiRow{
			{"POST /aivault/credentials", owner, "Store a credential", needs(vault.Input{}, "id secret"), created(vault.Credential{})},
			{"GET /aivault/credentials", owner, "List your credentials", nil, ok([]vault.Credential{})},
			{"GET /aivault/credentials/{id}", owner, "Show a credential", nil, ok(vault.Credential{})},
			{"PATCH /aivault/credentials/{id}", owner, "Change a credential", vault.Input{}, ok(vault.Credential{})},
			{"DELETE /aivault/credentials/{id}", owner, "Delete a credential", nil, deleted},
			{"POST /aivault/credentials/{id}/test", owner, "Try a credential on its upstream", fields{"path?": ""}, ok(pipeline.Verdict{})},
			{"POST /api/logins", owner, "Begin an OAuth log-in for a credential", needs(oauth.LoginRequest{}, "id"), created(oauth.Prompt{})},
			{"POST /api/logins/{id}/finish", owner, "Finish it, and store the credential", oauth.Callback{}, ok(vault.Credential{})},
			{"POST /aivault/secrets", "operator", "Store an operator secret", needs(vault.SecretInput{}, "name value"), created(vault.OperatorSecret{})},
			{"GET /aivault/secrets", "operator", "List operator secrets", nil, ok([]vault.OperatorSecret{})},
			{"GET /aivault/secrets/{id}", "operator", "Describe a secret, by id or name", nil, ok(vault.OperatorSecret{})},
			{"PATCH /aivault/secrets/{id}", "operator", "Change a secret's names or scope", vault.SecretInput{}, ok(vault.OperatorSecret{})},
			{"DELETE /aivault/secrets/{id}", "operator", "Revoke a secret", nil, ok(vault.OperatorSecret{})},
			{"POST /aivault/secrets/{id}/rotate", "operator", "Give a secret a new value", needs(fields{"value": anyJSON}, "value"), ok(vault.OperatorSecret{})},
			{"POST /aivault/capabilities", owner, "Add a capability", needs(catalog.Capability{}, "id allow"), created(catalog.Capability{})},
			{"GET /aivault/capabilities?provider", owner, "List capabilities", nil, ok([]catalog.Capability{})},
			{"GET /aivault/capabilities/{id...}", owner, "Show a capability; its id holds a slash", nil, ok(catalog.Capability{})},
			{"PATCH /aivault/capabilities/{id...}", owner, "Change a capability; of a built-in one, only its policy", catalog.Capability{}, ok(catalog.Capability{})},
			{"DELETE /aivault/capabilities/{id...}", owner, "Delete a capability", nil, deleted},
			{"GET /aivault/providers", owner, "List the built-in providers", nil, ok([]catalog.Provider{})},
			{"GET /aivault/providers/{id}", owner, "Show a provider", nil, ok(catalog.Provider{})},
		}},
		{"grants", "Tokens, their limits and what they cost.", own, []apiRow{
			{"POST /aivault/tokens/proxy", owner, "Mint a token", needs(grant.Request{}, "capabilities"), created(operator.Minted{})},
			{"GET /api/grants?live=BOOL&limit=N", owner, "List your grants", nil, ok([]grant.View{})},
			{"GET /api/grants/{id}", owner, "Show a grant", nil, ok(grant.View{})},
			{"PATCH /api/grants/{id}", owner, "Change limits; one that is left out stays, and null removes it", struct {
				Limits *grant.Limits `json:"limits"`
			}{}, ok(grant.View{})},
			{"POST /api/grants/{id}/revoke", owner, "Revoke a grant, or one of its tokens", fields{"tokenId?": ""}, ok(grant.View{})},
			{"POST /api/grants/{id}/attach", owner, "Keep a run's grant alive while this answer stays open", nil, ok(nil)},
			{"POST /api/access-requests/{id}/approve", owner, "Allow a request for more, or a held call", grant.Allowance{}, ok(grant.Grant{})},
			{"POST /api/access-requests/{id}/deny", owner, "Refuse a request for more, or a held call", nil, ok(grant.Grant{})},
			{"GET /api/usage?by&since=TIME&until=TIME&grant&credential", owner, "Sum usage by any of day,grant,credential,model", nil, ok([]grant.UsageRow{})},
			{"GET /api/prices?provider", owner, "List prices, in dollars for a million tokens", nil, ok(price.Listing{})},
			{"PUT /api/prices", "operator", "Set a price", needs(price.Price{}, "provider model input output"), ok(price.Price{})},
			{"POST /api/prices/import", "operator", "Import prices", fields{"prices?": []price.Price{}}, ok(operator.Imported{})},
		}},
		{"people", "People and their ways in. A person's id may be an email address, or `me`.", own, []apiRow{
			{"POST /api/users", owner, "Add a person", needs(people.Input{}, "email"), created(people.User{})},
			{"GET /api/users", owner, "List people", nil, ok([]people.User{})},
			{"GET /api/users/{id}", owner, "Show a person", nil, ok(people.User{})},
			{"PATCH /api/users/{id}", owner, "Change or disable a person", people.Input{}, ok(people.User{})},
			{"POST /api/users/{id}/tokens", owner, "Make a personal token", nil, created(people.NewKey{})},
			{"GET /api/users/{id}/tokens", owner, "List personal tokens", nil, ok([]people.Key{})},
			{"DELETE /api/users/{id}/tokens/{token}", owner, "Revoke a personal token, by its id", nil, deleted},
			{"POST /api/users/{id}/invitations", owner, "Make a link that sets up a passkey", nil, created(operator.Link{})},
			{"GET /api/users/{id}/passkeys", owner, "List passkeys", nil, ok([]people.PasskeyInfo{})},
			{"DELETE /api/users/{id}/passkeys/{passkey}", owner, "Remove a passkey", nil, deleted},
			{"GET /api/users/{id}/factors", owner, "Show second factors", nil, ok(lease.Factors{})},
			{"POST /api/users/{id}/factors", owner, "Change second factors; your own need a challenge", lease.FactorChange{}, map[int]any{200: lease.Factors{}, 202: lease.Challenge{}}},
			{"POST /api/console-links", owner, "Make a link that logs you in to the console", nil, created(operator.Link{})},
			{"GET /api/notifications", owner, "List your inbox", nil, ok([]notify.Notification{})},
			{"POST /api/notifications/read", owner, "Mark your inbox as read", nil, ok(fields{"read": true})},
			{"POST /login/passkey/options", "", "Begin a log-in by passkey", nil, ok(fields{"publicKey": anyObject})},
			{"POST /login/passkey/register/options", "", "Begin to set up a passkey", mediaTypes{"application/x-www-form-urlencoded": fields{"invitation": ""}}, ok(fields{"publicKey": anyObject})},
		}},
		{"access", "Records, and the requests and leases that govern them.", own, []apiRow{
			{"POST /api/folders", owner, "Make a folder", needs(lease.FolderInput{}, "name"), created(lease.Folder{})},
			{"GET /api/folders", owner, "List folders", nil, ok([]lease.Folder{})},
			{"PATCH /api/folders/{id}", owner, "Change a folder", lease.FolderInput{}, ok(lease.Folder{})},
			{"DELETE /api/folders/{id}", owner, "Delete an empty folder", nil, deleted},
			{"POST /api/records", owner, "Add a record", needs(lease.RecordInput{}, "name folderId source"), created(lease.Record{})},
			{"GET /api/records", owner, "List the records that you may see", nil, ok([]lease.Listed{})},
			{"GET /api/records/{id}", owner, "Show a record", nil, ok(lease.Listed{})},
			{"PATCH /api/records/{id}", owner, "Change a record", lease.RecordInput{}, ok(lease.Record{})},
			{"DELETE /api/records/{id}", owner, "Delete a record and end its leases", nil, deleted},
			{"POST /api/records/{id}/authorities", owner, "Name an owner, custodian or approver", needs(lease.AuthorityInput{}, "kind principal"), created(lease.Authority{})},
			{"GET /api/records/{id}/authorities", owner, "List a record's authorities", nil, ok([]lease.Authority{})},
			{"DELETE /api/records/{id}/authorities/{authority}", owner, "Revoke an authority", nil, deleted},
			{"GET /api/policies", owner, "List policies", nil, ok([]lease.Policy{})},
			{"PUT /api/policies/{id}", owner, "Save a policy, of exactly one kind; rules that are left out stay", policy.Rules{}, ok(lease.Policy{})},
			{"POST /api/access/probe", owner, "See how a person's request would be decided", needs(lease.ProbeInput{}, "user recordId"), ok(lease.Decision{})},
			{"POST /api/access/jobs/{id}", owner, "Run a background job now", nil, ok(fields{"ran": ""})},
			{"POST /api/requests", "personal", "Ask for a record", needs(lease.Ask{}, "recordId"), created(lease.View{})},
			{"GET /api/requests?view", owner, "List requests", nil, ok([]lease.View{})},
			{"GET /api/requests/{id}", owner, "Show a request", nil, ok(lease.View{})},
			{"GET /api/requests/{id}/trace", owner, "List the decisions on a request", nil, ok([]lease.Decision{})},
			{"POST /api/requests/{id}/approve", owner, "Approve a request", lease.Answer{}, ok(lease.View{})},
			{"POST /api/requests/{id}/deny", owner, "Deny a request", lease.Answer{}, ok(lease.View{})},
			{"POST /api/requests/{id}/release", owner, "End a request or its lease", lease.Answer{}, ok(lease.View{})},
			{"POST /api/requests/{id}/revoke", owner, "The same as release", lease.Answer{}, ok(lease.View{})},
			{"POST /api/requests/{id}/renew", "personal", "Ask for longer", lease.Ask{}, ok(lease.View{})},
			{"POST /api/requests/{id}/replay", owner, "Decide again, from the stored inputs and under today's policies", nil, ok(lease.Replay{})},
			{"POST /api/requests/{id}/claim", "personal", "Take a lease's issuance token, once", nil, ok(claimed)},
			{"POST /api/requests/{id}/issue", "personal", "Get a share or a token, or first a challenge", lease.IssueInput{}, map[int]any{200: operator.Issued{}, 202: lease.Challenge{}}},
			{"DELETE /api/requests/{id}/issuances/{issuance}", owner, "Revoke one issuance", nil, ok(lease.View{})},
			{"POST /share/{id}", "", "Open a share; after that it is 410", needs(fields{"key": ""}, "key"), ok(fields{"secret": ""})},
			{"POST /teams/messages", "teams", "Take an activity from Teams; only a click on a card gets a body", anyObject, ok(fields{"statusCode": 0, "type": "", "value": ""})},
		}},
		{"consent", "An app asks for a grant, and its owner decides.", shapeOneOf{textError, own}, []apiRow{
			{"GET /health", "", "Tell an app that this is a broker", nil, ok(fields{"status": "", "service": ""})},
			{"GET /.well-known/jwks.json", "", "Get the keys that sign apps' tokens", nil, ok(keySet)},
			{"POST /grant-requests", "", "Ask for a grant; only this answer has its whole id", needs(appAsks, "appName appUrl reason scope"),
				created(fields{"grantRequest": appAsked, "grant": appGrant, "approvalUrl": ""})},
			{"GET /grants", owner, "List apps' grants", nil, ok(shapeList{appGrant})},
			{"GET /grants/{id}", "none " + owner, "Poll a grant by its whole id, or show it to its owner", nil, ok(appGrant)},
			{"POST /grants/{id}/{action}", owner, "Decide: the action is approve, deny or revoke", consent.Approval{}, ok(appGrant)},
			{"POST /tokens", "", "Get a token for the whole id of an approved grant", needs(fields{"grantId": "", "*": true}, "grantId"),
				created(fields{"token": "", "tokenId": "", "tokenType": "", "grantId": "", "issuedAt": when, "expiresAt": when})},
			{"GET /tokens/{token}/inspect", "", "Tell whether a token is valid", nil, ok(fields{"valid": true, "grant?": briefGrant, "reason?": ""})},
		}},
		{"chat", "An app's call in OpenAI's form. The provider's own answer or error comes back.", mediaTypes{"application/json": shapeOneOf{textError, anyJSON}, "*/*": nil}, []apiRow{
			{"POST /proxy/chat", "app", "Chat with the provider that the grant names", chat, modelsAnswer},
		}},
		{"signin", "An app's users sign in with their own AI account. Needs `--signin`.", shapeOneOf{textError, own}, []apiRow{
			{"GET /auth/providers", anApp, "List the providers on offer", nil, ok(fields{"providers": []signin.Provider{}})},
			{"POST /auth/start", anApp, "Begin a sign-in", fields{"provider?": "", "*": true}, ok(signin.Started{})},
			{"GET /auth/poll/{id}", anApp, "Poll a sign-in", nil, map[int]any{200: signin.Polled{}, 404: shapeOneOf{signin.Polled{}, own}}},
			{"GET /auth/whoami", "signin", "Show who signed in", nil, ok(fields{"user": fields{"id": "", "provider": ""}, "session": fields{"expires": 0}})},
			{"GET /auth/usage", "signin", "Show the sign-in's limits and what is left", nil, ok(pipeline.Me{})},
			{"POST /auth/budget", "signin", "Lower the budget", fields{"budgetUsd?": money.Dollar, "dailyCalls?": 0}, ok(pipeline.Me{})},
			{"POST /auth/revoke", "signin", "Sign out", nil, map[int]any{204: nil}},
		}},
		{"relay", "OpenAI's API for those who have signed in. Needs `--signin`.", shapeOneOf{wire.OpenAIError{}, textError, own}, []apiRow{
			{"GET /v1/models", "signin", "List models", nil, ok(fields{"object": "", "data": shapeList{fields{"id": "", "*": true}}, "*": true})},
			{"POST /v1/chat/completions", "signin", "Complete a chat", chat, modelsAnswer},
			{"POST /v1/responses", "signin", "Create a response", needs(fields{"model": "", "*": true}, "model"), modelsAnswer},
			{"GET,POST,PUT,PATCH,DELETE /v1/", "signin", "Anything else is refused, with unsupported_endpoint", nil, nil},
		}},
		{"apps", "The relay's registered apps and its switch. Needs `--signin`.", own, []apiRow{
			{"POST /api/apps", owner, "Register an app; its key is shown once", needs(signin.AppInput{}, "name origin"), created(signin.NewApp{})},
			{"GET /api/apps", owner, "List apps", nil, ok([]signin.App{})},
			{"GET /api/apps/{id}", owner, "Show an app", nil, ok(signin.App{})},
			{"PATCH /api/apps/{id}", owner, "Change an app's name or limits", signin.AppChange{}, ok(signin.App{})},
			{"DELETE /api/apps/{id}", owner, "Revoke an app", nil, ok(signin.App{})},
			{"POST /api/apps/{id}/keys", owner, "Make another key", fields{"type?": ""}, created(signin.NewApp{})},
			{"DELETE /api/apps/{id}/keys/{key}", owner, "Revoke a key, by its id", nil, ok(signin.App{})},
			{"POST /api/apps/{id}/origins/{action}", owner, "Act on an origin: " + strings.Join(signin.OriginActions, ", "), needs(fields{"origin": ""}, "origin"), ok(signin.App{})},
			{"GET /api/apps/{id}/usage", owner, "Sum an app's usage", nil, ok([]grant.UsageRow{})},
			{"GET /api/pause", "operator", "Show the relay's switch", nil, ok(signin.Switch{})},
			{"PUT /api/pause", "operator", "Set the relay's switch", needs(fields{"state": ""}, "state"), ok(signin.Switch{})},
			{"POST /api/signin-secret/rotate", "operator", "Replace the secret that signs sign-ins", nil, ok(fields{"rotated": true})},
		}},
		{"upkeep", "Health, the audit log, keys and backups.", own, []apiRow{
			{"GET /{$}", "", "Name the service, or show a browser the console", nil, map[int]any{200: mediaTypes{"application/json": alive, "text/html": nil}, 303: html}},
			{"GET /healthz", "", "Tell that the process serves", nil, ok(alive)},
			{"GET /readyz", "", "Tell that it can also read its database", nil, ok(alive)},
			{"GET /openapi.json", "", "Get this document", nil, ok(anyObject)},
			{"GET /metrics", "operator", "Get metrics for Prometheus", nil, ok(mediaTypes{"text/plain": nil})},
			{"GET /api/status", "operator", "Describe the running broker", nil, ok(operator.Status{})},
			{"POST /api/stop", "operator", "Stop the broker", nil, ok(fields{"stopping": true})},
			{"GET /api/backup", "operator", "Get a backup", nil, ok(mediaTypes{"application/gzip": nil})},
			{"POST /api/key/rotate", "operator", "Replace the master key", fields{"newKey?": ""}, ok(operator.Status{})},
			{"POST /api/signing-key/rotate", "operator", "Replace the key that signs apps' tokens", fields{"revoke?": false}, ok(keySet)},
			{"GET /api/audit?since=TIME&until=TIME&grant&credential&after=N&last=N", "operator", "Export the audit log, an item a line", nil, ok(mediaTypes{"application/x-ndjson": []audit.Line{}})},
			{"GET /api/audit/verify?head", "operator", "Check the audit log's chain", nil, ok(audit.Report{})},
			{"POST /api/audit/prune", "operator", "Delete old audit lines", needs(fields{"before": when}, "before"), ok(operator.Pruned{})},
			{"GET /api/calls/{id}", "operator", "Get a call's audit lines, by its request id", nil, ok([]audit.Line{})},
		}},
		{"pages", "HTML for people. A redirect or an error may take a page's place, and forms' fields are the pages' own affair.", mediaTypes{"text/*": nil, "application/json": own}, slices.Concat(
			page("/console", "The overview", ""),
			page("/console/{$}", "The overview", ""),
			page("/console/credentials", "Credentials", "test rotate switch"),
			page("/console/credentials/new", "The catalogue", ""),
			page("/console/credentials/new/{provider}", "A new credential", "add"),
			page("/console/grants", "Grants", "revoke"),
			page("/console/audit", "The audit log", ""),
			page("/console/people", "People", "add update switch invite token revoke-token"),
			page("/console/inbox", "The inbox", "read"),
			page("/console/access", "Records", "add"),
			page("/console/access/records/{id}", "A record", "request update source delete authority revoke-authority probe"),
			page("/console/access/requests", "Requests", ""),
			page("/console/access/folders", "Folders", "save permit delete"),
			page("/console/access/policies", "Policies", "save"),
			page("/console/access/factors/{id}", "Second factors", "change"),
			page("/requests/{id}", "A request", "approve deny release renew issue replay"),
			page("/consent/{id}", "An app's request", "approve deny"),
			page("/access-requests/{id}", "A program's request", "approve deny"),
			page("/apps", "Apps", ""),
			page("/apps/new", "A new app", "create"),
			page("/apps/{id}", "An app", "key revoke-key origin update revoke"),
			[]apiRow{
				{"GET /cli-init?port=N&state", reader, "A new app for a waiting command", nil, ok(html)},
				{"POST /cli-init/create", "session", "Register that app", form, ok(html)},
				{"POST /requests/{id}/claim", "session", "Take a lease's issuance token, for the page's script", form, ok(claimed)},
				{"POST /console/logout", "session", "Log out", form, nil},
				{"GET /login?next&error", "", "The log-in page", nil, ok(html)},
				{"GET /login/link", "", "The page of a log-in link", nil, ok(html)},
				{"POST /login/link", "", "Log in by link", form, ok(html)},
				{"GET /login/{provider}?next", "", "Go to an identity provider", nil, nil},
				{"GET /login/{provider}/callback?code&state", "", "Come back from it", nil, ok(html)},
				{"POST /login/passkey", "", "Log in by passkey", form, ok(html)},
				{"GET /invite", "", "The page of an invitation", nil, ok(html)},
				{"POST /login/passkey/register", "", "Set up a passkey", form, ok(html)},
				{"GET /login/passkey.js", "", "The script for passkeys", nil, ok(mediaTypes{"text/javascript": nil})},
				{"GET /share/{id}", "", "The page of a share, which does not use it up", nil, ok(html)},
				{"GET /device", "", "The page for a sign-in's code", nil, ok(html)},
				{"POST /device", "", "Sign in with a pasted key", mediaTypes{"application/x-www-form-urlencoded": fields{"userCode": "", "apiKey?": "", "budgetUsd?": "", "*": true}}, ok(html)},
				{"GET /me", "", "A user's own sign-ins", nil, ok(html)},
				{"POST /me", "", "List, limit or revoke them", form, ok(html)},
				{"GET /docs", "", "The manual", nil, ok(html)},
				{"GET /docs/{$}", "", "The manual", nil, ok(html)},
				{"GET /docs/{name}", "", "A page of the manual", nil, ok(html)},
				{"GET /docs/files/", "", "A file that the manual links to", nil, ok(anything)},
				{"GET /console/static/{file}", "", "A style sheet, script or picture", nil, ok(anything)},
			},
		)},
		{"preflight", "A browser's question before a request from another site.", own, preflights},
	}
}
