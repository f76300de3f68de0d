package meter

import (
	"cmp"
	"slices"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

// These are what an estimate assumes when the provider reported no usage.
const (
	bytesPerInputToken  = 4
	bytesPerOutputToken = 3
	tokensPerSecond     = 250
)

// searchFee is what OpenAI and Anthropic charge for one web search.
const searchFee = money.Cent

// Usage is what a provider reported.
type Usage struct {
	money.Tokens
	// longCacheWrite is the part of CacheWrite that is kept for an hour.
	longCacheWrite, searches int64
	attempts                 int
	tier                     string
	regional                 bool
	// longestInput is the input of the longest attempt, if there were several. It decides whether long-context rates apply.
	longestInput int64
	// billed is the cost as the provider itself reported it, if it did.
	billed money.Amount
}

// Meter reads the usage out of one answer. It keeps only the latest usage in memory, and no answer can make it fail.
type Meter struct {
	format  *format
	scanner scanner
	choices int64
	usage   Usage
	// latest is a usage object that is not parsed yet. Parsing is put off because some providers repeat the usage in every event.
	latest          []byte
	reported, final bool
}

// New returns a meter for an answer in a token format. The quote is nil if the call is under no budget.
func New(format string, q *Quote) *Meter {
	m := &Meter{format: formats[format], choices: 1}
	if q != nil {
		m.choices = q.choices
	}
	m.scanner.ended = m.ended
	return m
}

// ExpectEvents says that the answer is server-sent events.
func (m *Meter) ExpectEvents() { m.scanner.events = true }

// Write reads more of the answer.
func (m *Meter) Write(p []byte) (int, error) {
	m.scanner.write(p)
	return len(p), nil
}

func always(*Meter) bool { return true }

func allFinished(m *Meter) bool { return m.scanner.finished >= m.choices }

func (m *Meter) ended() {
	if len(m.scanner.usage) == 0 {
		return
	}
	// The last usage is parsed before it is replaced, because the new one may restate only a part of it.
	if m.scanner.usageDepth > 1 || m.final {
		m.parse()
	}
	m.latest, m.reported = append(m.latest[:0], m.scanner.usage...), true
	m.usage.searches = max(m.usage.searches, m.scanner.searches)
	if m.final = m.format.final(m); m.final || m.scanner.usageDepth > 1 {
		m.parse()
	}
}

func (m *Meter) parse() {
	if len(m.latest) > 0 {
		m.format.usage(&m.usage, gjson.ParseBytes(m.latest))
		m.latest = m.latest[:0]
	}
}

// LastEvent returns the type of the last event that was read to its end.
func (m *Meter) LastEvent() string {
	if m.scanner.depth > 0 {
		return ""
	}
	return string(m.scanner.kind)
}

// Events returns the number of events that were read to their end.
func (m *Meter) Events() int64 { return m.scanner.objects }

// Outcome is what is known of a call beside its answer.
type Outcome struct {
	// Model is the model that the request asked for, if that is known. RequestBytes is the size of the request's body.
	Model        string
	RequestBytes int64
	// Quote, and the money that was Reserved for tokens, are set under a budget.
	Quote    *Quote
	Reserved money.Amount
	// Complete is set if the answer was read to its end.
	Complete bool
	Took     time.Duration
}

// Charge returns what the call cost: by the usage that was reported, or else by an estimate.
func (m *Meter) Charge(models price.Models, o Outcome) money.Charge {
	m.parse()
	u := m.usage
	u.tier = cmp.Or(u.tier, string(m.scanner.tier))
	// A stream of Anthropic's that ends without its last usage has reported only its first token.
	exact := m.final || m.reported && o.Complete && m.scanner.usageDepth == 1
	if !exact || u.Input+u.Output == 0 && m.scanner.outputBytes > 0 {
		exact = false
		m.estimate(&u, o)
	}
	name, p := m.choose(models, o, u)
	charge := money.Charge{Model: name, Tokens: &u.Tokens, Estimated: !exact, Unpriced: p == nil && u.billed == 0}
	switch {
	case exact && u.billed > 0:
		charge.Cost = u.billed
	case p != nil:
		charge.Cost = u.cost(p, o.Quote)
	}
	if q := o.Quote; q != nil && !exact {
		// An estimate never passes what was reserved. If background work or the provider's tools may have added to a call
		// that was cut short, nothing is known of that cost, so all that was reserved is charged.
		charge.Cost = min(charge.Cost, o.Reserved)
		if q.Deferred || q.Unbounded != "" && !o.Complete {
			charge.Cost = o.Reserved
		}
	}
	return charge
}

// estimate fills in the usage of a call that reported none, or not all. The output is the larger of
// what was seen and what a model could have written while the call ran.
func (m *Meter) estimate(u *Usage, o Outcome) {
	q := o.Quote
	if u.Input == 0 {
		u.Input = (o.RequestBytes + bytesPerInputToken - 1) / bytesPerInputToken
		if q != nil {
			u.Input = q.inputTokens(q.prices[0])
		}
	}
	u.Output = max(u.Output, (m.scanner.outputBytes+bytesPerOutputToken-1)/bytesPerOutputToken)
	if !o.Complete || q != nil {
		u.Output = max(u.Output, o.Took.Milliseconds()*tokensPerSecond/1000*m.choices)
	}
	if q != nil {
		u.Output = min(u.Output, (max(q.output, q.AddedCap)+q.extraOutput)*q.choices)
	}
}

// choose returns the model that is charged: the one that was asked for, unless it has no price or a fallback answered.
func (m *Meter) choose(models price.Models, o Outcome, u Usage) (string, *price.Price) {
	names := []string{o.Model, string(m.scanner.model)}
	if q := o.Quote; q != nil && len(q.Models) > 1 {
		dearest := slices.MaxFunc(q.prices, func(a, b *price.Price) int { return cmp.Compare(u.cost(a, q), u.cost(b, q)) })
		names = []string{names[1], dearest.Model}
		if u.attempts > 1 {
			names = names[1:]
		}
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !price.ValidModel(name) })
	for _, name := range names {
		if p := models.Find(name); p != nil {
			return price.Name(name), p
		}
	}
	return cmp.Or(names...), nil
}

func (u Usage) cost(p *price.Price, q *Quote) money.Amount {
	rates := p.RatesFor(cmp.Or(u.longestInput, u.Input))
	cached := min(u.Cached, u.Input)
	written := min(u.CacheWrite, u.Input-cached)
	long := min(u.longCacheWrite, written)
	cost := rates.Input.Scale(u.Input-cached-written, million).
		Plus(or(rates.CacheRead, rates.Input).Scale(cached, million)).
		Plus(or(rates.CacheWrite, rates.Input).Scale(written-long, million)).
		Plus(longCacheRate(rates).Scale(long, million)).
		Plus(rates.Output.Scale(u.Output, million))
	percent, named := tiers[u.tier]
	if !named {
		percent = 100
	}
	if u.regional {
		percent = percent * regionalPercent / 100
	}
	// The answer names no known tier, so the tier that the request asked for counts.
	if q != nil && (!named || u.tier == "") {
		percent = max(percent, q.percent)
	}
	return cost.Scale(percent, 100).Plus(searchFee.Scale(u.searches, 1))
}
