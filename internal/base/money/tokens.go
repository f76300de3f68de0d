package money

// Tokens counts what a model read and wrote.
type Tokens struct {
	// Input includes Cached and CacheWrite.
	Input      int64 `json:"inputTokens"`
	Cached     int64 `json:"cachedTokens"`
	CacheWrite int64 `json:"cacheWriteTokens"`
	// Output includes Reasoning.
	Output    int64 `json:"outputTokens"`
	Reasoning int64 `json:"reasoningTokens"`
}

// Add adds other's counts.
func (t *Tokens) Add(other Tokens) {
	*t = Tokens{t.Input + other.Input, t.Cached + other.Cached, t.CacheWrite + other.CacheWrite, t.Output + other.Output, t.Reasoning + other.Reasoning}
}

// Charge is what one call used and cost.
type Charge struct {
	Model string `json:"model,omitempty"`
	*Tokens
	Cost Amount `json:"costUsd"`
	// Estimated marks a call whose usage was never reported. Unpriced marks a call that may have cost more than is known.
	Estimated bool `json:"estimated,omitempty"`
	Unpriced  bool `json:"unpriced,omitempty"`
}
