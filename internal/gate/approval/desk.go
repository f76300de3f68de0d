// Package approval is where a caller's request waits for a person to approve or deny it.
package approval

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Config is what a Desk is made of.
type Config struct {
	Grants *grant.Service
}

// Desk takes requests for approval and their answers.
type Desk struct {
	Config
}

// New returns a desk.
func New(config Config) *Desk { return &Desk{Config: config} }

// Await asks the grant's owner about one action and waits for the answer. It returns nil only if the action may go ahead.
// once reports that the approval was for this action alone, and not for others like it.
func (d *Desk) Await(ctx context.Context, pass grant.Pass, permit grant.Permit, shown *grant.HeldCall, timeout time.Duration) (once bool, err error) {
	permit.Ask = false
	return d.Grants.Hold(ctx, pass, permit, shown, timeout)
}
