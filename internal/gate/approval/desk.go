// Package approval is where a request waits for a person to approve or deny it.
//
// Three kinds of request come here: an app's request for consent, a program's request for more access or for one action,
// and a colleague's request for a lease or its renewal. All of them change status by the one state machine in status.go,
// reach their approvers through Desk.Announce, and expire in Desk.Sweep. What differs is who may answer and what an approval
// gives, and that stays with each kind: in earn/consent, in access.go and await.go here, and in earn/lease.
package approval

import (
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

// Config is what a Desk is made of.
type Config struct {
	Log    *audit.Log
	Grants *grant.Service
	// Notify needs the broker's public address, so it may be set after New, but it must be set before the first request.
	Notify *notify.Service
}

// Desk takes requests for approval, tells their approvers, and ends the requests whose time is over.
type Desk struct {
	Config
	sources []Source
}

// New returns a desk that already sweeps the requests that are stored as grants.
func New(config Config) *Desk {
	d := &Desk{Config: config}
	d.Track(&grantSource{grants: config.Grants})
	return d
}

// Notice tells approvers that a request awaits their answer.
type Notice struct {
	notify.Message
	// PerHour, unless it is zero, is how many notices of this event one person gets in an hour. It protects people from
	// requests that strangers or programs can make. A request without a notice still waits in the console.
	PerHour int
}

// Announce sends a notice in the transaction that stores its request, so that neither exists without the other.
func (d *Desk) Announce(tx *audit.Tx, notice Notice) error {
	if notice.PerHour == 0 {
		return d.Notify.Send(tx.Tx, notice.Message)
	}
	return d.Notify.SendUpTo(tx.Tx, notice.PerHour, notice.Message)
}
