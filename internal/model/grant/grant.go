// Package grant says who may use which capabilities, until when, and counts what they used.
package grant

import (
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Kinds say how a grant was earned.
const (
	KindToken = "token"
	// KindRun lives as long as `keyvalet run` stays attached to it.
	KindRun = "run"
	// KindConsent was asked for by an app.
	KindConsent = "consent"
	// KindSignIn is an app's user's, on a credential that only their JWT opens.
	KindSignIn = "signin"
	// KindLease lends its owner's credential to a colleague.
	KindLease = "lease"
	// KindAccess is a caller's request to widen its own grant.
	KindAccess = "access"
)

// Statuses. Expired is stored only for a request that nobody answered; any other grant expires by its ExpiresAt alone.
const (
	Pending  = "pending"
	Approved = "approved"
	Denied   = "denied"
	Revoked  = "revoked"
	Expired  = "expired"
)

// Grant holds the terms, which are sealed whole.
type Grant struct {
	ID     string `json:"id"`
	Kind   string `json:"kind"`
	Owner  string `json:"owner"`
	Status string `json:"status"`
	// Permits is the scope as it was expanded when the grant was made.
	Permits []Permit `json:"permits"`
	Limits  Limits   `json:"limits"`
	// Context is copied into each call's record. Its workspaceId and groupId decide which credentials are in reach.
	Context   map[string]string `json:"context"`
	CreatedAt time.Time         `json:"createdAt"`
	ExpiresAt time.Time         `json:"expiresAt"`
	RevokedAt time.Time         `json:"revokedAt,omitzero"`
	// NotAfter bounds how far a run's ExpiresAt is pushed.
	NotAfter time.Time `json:"notAfter,omitzero"`
	// App is set for KindConsent.
	App *App `json:"app,omitempty"`
	// Ask is set for KindAccess. Waiting holds, on the caller's grant, when each of its open requests ends.
	Ask     *Ask                 `json:"ask,omitempty"`
	Waiting map[string]time.Time `json:"waiting,omitempty"`
	// LockNetwork refuses plain tunnels, but for those to AllowHosts.
	LockNetwork bool     `json:"lockNetwork,omitempty"`
	AllowHosts  []string `json:"allowHosts,omitempty"`
	// Files allows envelope file fields, also under WorkDir.
	Files   bool   `json:"files,omitempty"`
	WorkDir string `json:"workDir,omitempty"`
}

// Permit is one capability, with the credential to which it is pinned, if any.
type Permit struct {
	Capability string `json:"capability"`
	Provider   string `json:"provider"`
	Credential string `json:"credential,omitempty"`
	// Ask holds each call until the owner answers.
	Ask bool `json:"ask,omitempty"`
	// Until is set on one that the access request From added for a time.
	Until time.Time `json:"until,omitzero"`
	From  string    `json:"from,omitempty"`
}

// Live reports whether the permit has not lapsed.
func (p *Permit) Live() bool { return p.Until.IsZero() || time.Now().Before(p.Until) }

func (p *Permit) covers(capability, credential string) bool {
	return p.Capability == capability && (p.Credential == "" || credential == "" || p.Credential == credential) && p.Live()
}

// Minted reports whether the owner made the grant for a program of their own.
func (g *Grant) Minted() bool { return g.Kind == KindToken || g.Kind == KindRun }

// Holds reports whether the owner must be asked about a call that the grant allows.
func (g *Grant) Holds(capability, credential string) bool {
	return !slices.ContainsFunc(g.Permits, func(p Permit) bool { return !p.Ask && p.covers(capability, credential) })
}

// Scope returns the workspace and group in which the grant's caller acts.
func (g *Grant) Scope() vault.Scope {
	return vault.Scope{WorkspaceID: g.Context["workspaceId"], GroupID: g.Context["groupId"]}
}

// Allows reports whether the grant covers a capability with the given credential, or with any if that is empty.
func (g *Grant) Allows(capability, provider, credential string) bool {
	for i := range g.Permits {
		if p := &g.Permits[i]; p.covers(capability, credential) && p.Provider == provider {
			return true
		}
	}
	return false
}
