// Package grant says who may use which capabilities, until when, and counts what they used.
package grant

import (
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// A grant's kind says how it was earned.
const (
	KindToken = "token"
	// KindRun is a grant that lives as long as `keyvalet run` stays attached to it.
	KindRun = "run"
	// KindConsent is a grant that an app asked for.
	KindConsent = "consent"
	// KindSignIn is the grant of a user who signed in to an app. Its credential is one that only the user's JWT opens.
	KindSignIn = "signin"
	// KindLease is a grant that lends its owner's credential to a colleague.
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

// Grant says who may do what, until when, and within which limits. It is stored sealed, so editing the database cannot widen it.
type Grant struct {
	ID     string `json:"id"`
	Kind   string `json:"kind"`
	Owner  string `json:"owner"`
	Status string `json:"status"`
	// Permits is the scope as it was expanded when the grant was made.
	Permits []Permit `json:"permits"`
	Limits  Limits   `json:"limits"`
	Narrowing
	// Learn makes the broker find out and record all that each call reaches, even where that takes a look-up.
	Learn bool `json:"learn,omitempty"`
	// Context is copied into each call's record. Its workspaceId and groupId decide which credentials are in reach.
	Context   map[string]string `json:"context"`
	CreatedAt time.Time         `json:"createdAt"`
	ExpiresAt time.Time         `json:"expiresAt"`
	RevokedAt time.Time         `json:"revokedAt,omitzero"`
	// NotAfter is set for a run with a fixed lifetime. The run's ExpiresAt is pushed forward while it is attached, but never past this time.
	NotAfter time.Time `json:"notAfter,omitzero"`
	// App is set for KindConsent.
	App *App `json:"app,omitempty"`
	// Ask is set for KindAccess. Waiting is set on the caller's own grant, and has the deadline of each of its open requests.
	Ask     *Ask                 `json:"ask,omitempty"`
	Waiting map[string]time.Time `json:"waiting,omitempty"`
	// LockNetwork refuses tunnels to hosts that the grant does not cover, except those in AllowHosts.
	LockNetwork bool     `json:"lockNetwork,omitempty"`
	AllowHosts  []string `json:"allowHosts,omitempty"`
	// Files lets an envelope name local files for the broker to read. WorkDir is one more folder in which they may be.
	Files   bool   `json:"files,omitempty"`
	WorkDir string `json:"workDir,omitempty"`
}

// Permit is one capability, with the credential to which it is pinned, if any.
type Permit struct {
	Capability string `json:"capability"`
	Provider   string `json:"provider"`
	Credential string `json:"credential,omitempty"`
	// Ask makes each call await the owner's approval.
	Ask bool `json:"ask,omitempty"`
	// Until and From are set on a permit that was added for a time. From is the access request that added it.
	Until time.Time `json:"until,omitzero"`
	From  string    `json:"from,omitempty"`
	// Rule is set on such a permit if it was the answer to a rule that asks. While the permit lasts, that rule does not ask about its calls.
	Rule string `json:"rule,omitempty"`
	// Epoch keeps the permit from reaching a credential or a capability that takes a deleted one's name later.
	Epoch epoch.Epoch `json:"epoch,omitempty"`
}

// Live reports whether the permit has not lapsed.
func (p *Permit) Live() bool { return p.Until.IsZero() || time.Now().Before(p.Until) }

// covers reports whether the permit allows a call. One that waives a rule allows nothing, so it cannot outlast the access that it was about.
func (p *Permit) covers(capability, credential string) bool {
	return p.Rule == "" && p.isAbout(capability, credential)
}

func (p *Permit) isAbout(capability, credential string) bool {
	return p.Capability == capability && (p.Credential == "" || credential == "" || p.Credential == credential) && p.Live()
}

// Minted reports whether the owner made the grant for a program of their own.
func (g *Grant) Minted() bool { return g.Kind == KindToken || g.Kind == KindRun }

// NeedsApproval reports whether the owner must be asked about a call that the grant allows.
func (g *Grant) NeedsApproval(capability, credential string) bool {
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

// Reaches refuses a capability or a credential that has the name of one which the grant allows, but was made after that one was deleted.
func (g *Grant) Reaches(capability *catalog.Capability, credential *vault.Credential) error {
	if capability.Epoch() == 0 && credential.Epoch() == 0 {
		return nil
	}
	var newest epoch.Epoch
	for i := range g.Permits {
		if p := &g.Permits[i]; p.covers(capability.ID, credential.ID) {
			newest = max(newest, p.Epoch)
		}
	}
	const hint = "get a new grant for the one that has the name now, for example with: keyvalet token mint -c %s"
	switch {
	case newest < credential.Epoch():
		return fault.New(fault.CredentialNotFound, "the credential %q was deleted after this grant was made", credential.ID).Try(hint, capability.ID)
	case newest < capability.Epoch():
		return fault.New(fault.CapabilityNotFound, "the capability %q was deleted after this grant was made", capability.ID).Try(hint, capability.ID)
	}
	return nil
}
