package catalog

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
)

// MaxRate is the highest limit of calls a minute that can be set. It bounds the memory of the limit's window.
const MaxRate = 1_000_000

// Policy limits every call of a capability, whoever makes it. A nil field means that there is no such limit.
type Policy struct {
	RateLimitPerMinute    *int     `json:"rateLimitPerMinute,omitempty"`
	MaxRequestBodyBytes   *int64   `json:"maxRequestBodyBytes,omitempty"`
	MaxResponseBodyBytes  *int64   `json:"maxResponseBodyBytes,omitempty"`
	ResponseBodyBlocklist []string `json:"responseBodyBlocklist,omitempty"`
	// PricePerCall is charged for each call that is not answered with an error, beside any tokens.
	PricePerCall *money.Amount `json:"pricePerCallUsd,omitempty"`
}

func negative[N int | int64](n *N) bool { return n != nil && *n < 0 }

func (p *Policy) normalize() error {
	for i, text := range p.ResponseBodyBlocklist {
		p.ResponseBodyBlocklist[i] = strings.TrimSpace(text)
	}
	p.ResponseBodyBlocklist = slices.DeleteFunc(p.ResponseBodyBlocklist, func(text string) bool { return text == "" })
	switch {
	case negative(p.RateLimitPerMinute) || negative(p.MaxRequestBodyBytes) || negative(p.MaxResponseBodyBytes):
		return fault.Invalid("a limit cannot be negative").Try("null removes it")
	case p.RateLimitPerMinute != nil && *p.RateLimitPerMinute > MaxRate:
		return fault.Invalid("a rate may be at most %d calls a minute", MaxRate).Try("null removes the limit")
	case len(p.ResponseBodyBlocklist) > 64 || slices.ContainsFunc(p.ResponseBodyBlocklist, func(text string) bool { return len(text) > 1024 }):
		return fault.Invalid("a block list may have at most 64 texts of 1 KiB each").Try("give fewer or shorter ones")
	}
	return nil
}

// forAudit describes the policy for the audit log. It gives only the number of blocked texts, since they may be secrets themselves.
func (p Policy) forAudit() map[string]any {
	blocked := len(p.ResponseBodyBlocklist)
	p.ResponseBodyBlocklist = nil
	return map[string]any{"limits": p, "blockedTexts": blocked}
}
