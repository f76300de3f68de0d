package httpproto

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"pgregory.net/rapid"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "30")
	os.Exit(m.Run())
}

// What the upstream bills, in nano-dollars.
const inputRate, outputRate, smsFee = 2_000, 10_000, 3_000_000

var operator = identity.Actor{ID: identity.OperatorID}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// paidCall is one call, which the upstream keeps waiting until gate is closed.
type paidCall struct {
	id, kind, fate      string
	grant, cap, writes  int
	arrived, gate, done chan struct{}
	leave               context.CancelFunc
	held                money.Amount
	// billed carries the upstream's own figure, once it has served the call in full.
	billed chan money.Amount
	err    error
}

// market is a broker, its upstream, and what each grant should have spent.
type market struct {
	*Broker
	db     *store.DB
	host   string
	calls  sync.Map
	made   int
	open   []*paidCall
	grants []*grant.Minted
	spent  []money.Amount
	shared money.Amount
	seen   map[string]int
}

func (m *market) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	found, _ := m.calls.Load(r.URL.Query().Get("call"))
	c := found.(*paidCall)
	raw, _ := io.ReadAll(r.Body)
	body := gjson.ParseBytes(raw)
	if c.kind == "stream" && c.fate != "error" {
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, `data: {"choices":[{"delta":{"content":"Hello"}}]}`+"\n\n")
		w.(http.Flusher).Flush()
	}
	close(c.arrived)
	select {
	case <-c.gate:
	case <-r.Context().Done():
		return
	}
	in, out := int64(len(raw)/4), min(int64(c.writes), cmp.Or(body.Get("max_tokens").Int(), 1<<30))
	cost, usage := money.Amount(in*inputRate+out*outputRate), fmt.Sprintf(`"usage":{"prompt_tokens":%d,"completion_tokens":%d}`, in, out)
	answer := `{"choices":[{"finish_reason":"stop"}],` + usage + `}`
	switch {
	case c.fate == "error":
		w.WriteHeader(http.StatusInternalServerError)
		return
	case c.fate == "hang-up":
		panic(http.ErrAbortHandler)
	case c.kind == "sms":
		cost = smsFee
	case c.kind == "stream":
		answer = `data: {"choices":[{"finish_reason":"stop"}]}` + "\n\n"
		if body.Get("stream_options.include_usage").Bool() {
			answer += `data: {"choices":[],` + usage + "}\n\n"
		}
		answer += "data: [DONE]\n\n"
	}
	c.billed <- cost
	_, _ = io.WriteString(w, answer)
}

func (m *market) boot(ctx context.Context) {
	keys := must(seal.Unlock(ctx, m.db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(ctx, m.db, keys))
	v, c := vault.New(m.db, keys, log, inject.Check), catalog.New(m.db, keys, log)
	m.Broker = New(Config{
		Gate:   gate.New(gate.Config{Grants: grant.New(m.db, keys, log, v, c), Vault: v, Catalog: c, Log: log, UpstreamTimeout: time.Minute}),
		Prices: price.New(m.db, keys, log),
		Egress: egress.New(egress.Config{Allowed: []egress.Origin{{Scheme: "http", Host: m.host}}, ConnectTimeout: time.Minute}),
	})
	check(m.Grants.ChargeLeftReservations(ctx, 0))
}

// die stops the broker's writer, so that its calls can settle nothing, and then ends them.
func (m *market) die() {
	check(m.Log.Close())
	for _, c := range m.open {
		close(c.gate)
		<-c.done
	}
	m.open = nil
	m.Egress.Close()
}

func (m *market) furnish(t *rapid.T) {
	ctx := t.Context()
	in := vault.Input{ID: "acme", Provider: "acme", Secret: json.RawMessage(`"sk-made-up-key"`), Hosts: []string{m.host}}
	check(json.Unmarshal([]byte(`{"type":"header","headerName":"X-Key","valueTemplate":"{{secret}}"}`), &in.Auth))
	m.shared = money.Amount(rapid.IntRange(2, 15).Draw(t, "credential's cents")) * money.Cent
	in.Limits = &money.Budget{MaxBudgetCents: new(money.Cents(m.shared))}
	must(m.Vault.Create(ctx, operator, in))
	allow := func(path string) catalog.Allow {
		return catalog.Allow{Hosts: in.Hosts, Methods: []string{"POST"}, PathPrefixes: []string{path}}
	}
	check(m.Catalog.Create(ctx, operator, &catalog.Capability{ID: "acme/chat", Provider: "acme", Allow: allow("/chat"), Meter: "openai-chat"}))
	check(m.Catalog.Create(ctx, operator, &catalog.Capability{
		ID: "acme/sms", Provider: "acme", Allow: allow("/sms"), Policy: catalog.Policy{PricePerCall: new(money.Amount(smsFee))},
	}))
	must(m.Prices.Store(ctx, operator, price.Set, &price.Price{
		Provider: "acme", Model: "m", Rates: price.Rates{Input: inputRate * 1e6, Output: outputRate * 1e6}, MaxOutputTokens: 1500,
	}))

	m.mint(t)
	m.mint(t)
}

func (m *market) mint(t *rapid.T) {
	r := grant.Request{Capabilities: []string{"acme/chat", "acme/sms"}}
	if cents := rapid.IntRange(0, 6).Draw(t, "grant's cents, or none"); cents > 0 {
		r.Limits.MaxBudgetCents = new(money.Cents(money.Amount(cents) * money.Cent))
	}
	m.grants, m.spent = append(m.grants, must(m.Grants.Mint(t.Context(), operator, r))), append(m.spent, 0)
}

func (c *paidCall) run(ctx context.Context, b *Broker, token string) {
	defer close(c.done)
	path, body := "/chat", fmt.Sprintf(`{"model":"m","stream":%t,"messages":[{"role":"user","content":"Hi"}]`, c.kind == "stream")
	if c.cap > 0 {
		body += fmt.Sprintf(`,"max_tokens":%d`, c.cap)
	}
	body += "}"
	if c.kind == "sms" {
		path = "/sms"
	}
	var pass grant.Pass
	if pass, c.err = b.Grants.Authenticate(ctx, token); c.err != nil {
		return
	}
	var answer *Answer
	answer, c.err = b.Do(ctx, gate.Principal{Pass: pass}, &Call{
		RequestID: c.id, Credential: "acme", Method: "POST", Target: path + "?call=" + c.id, Body: Stream(strings.NewReader(body), int64(len(body))),
	})
	if c.err == nil {
		if ctx.Err() == nil {
			_, c.err = io.Copy(io.Discard, answer.Body)
		}
		_ = answer.Body.Close()
	}
}

// start makes calls at once, and waits until each is refused or at the upstream.
func (m *market) start(t *rapid.T) {
	calls := make([]*paidCall, rapid.IntRange(1, 5).Draw(t, "calls"))
	for i := range calls {
		m.made++
		calls[i] = &paidCall{
			id: fmt.Sprint(m.made), grant: len(m.grants) - rapid.IntRange(1, min(3, len(m.grants))).Draw(t, "grant"),
			kind: rapid.SampledFrom([]string{"plain", "stream", "sms"}).Draw(t, "kind"),
			fate: rapid.SampledFrom([]string{"served", "left", "hang-up", "error", "served"}).Draw(t, "fate"),
			cap:  rapid.SampledFrom([]int{0, 1, 300, 1000}).Draw(t, "cap"), writes: rapid.SampledFrom([]int{1500, 200, 1}).Draw(t, "writes"),
			arrived: make(chan struct{}), gate: make(chan struct{}), done: make(chan struct{}), billed: make(chan money.Amount, 1),
		}
	}
	for _, c := range calls {
		var ctx context.Context
		ctx, c.leave = context.WithCancel(t.Context())
		m.calls.Store(c.id, c)
		go c.run(ctx, m.Broker, m.grants[c.grant].Token)
	}
	for _, c := range calls {
		select {
		case <-c.arrived:
			c.held = must(store.One[money.Amount](t.Context(), m.db, `SELECT amount FROM holds WHERE request_id = $1`, c.id))
			m.open = append(m.open, c)
		case <-c.done:
			code := fault.From(c.err).Code
			m.seen[string(code)]++
			if code != fault.BudgetExceeded && code != fault.RateLimited && code != fault.TokenInvalid {
				t.Errorf("call %s: %v", c.id, c.err)
			}
		}
	}
}

// end ends some of the open calls at once, and checks what they were charged.
func (m *market) end(t *rapid.T, chosen func(*paidCall) bool, revoked bool) {
	ending := slices.DeleteFunc(slices.Clone(m.open), func(c *paidCall) bool { return !chosen(c) })
	m.open = slices.DeleteFunc(m.open, func(c *paidCall) bool { return slices.Contains(ending, c) })
	for _, c := range ending {
		if c.fate == "left" {
			c.leave()
		}
		if !revoked && (c.fate != "left" || c.kind == "plain") {
			close(c.gate)
		}
	}
	least, most := slices.Clone(m.spent), slices.Clone(m.spent)
	for _, c := range ending {
		<-c.done
		low, high, how := money.Amount(1), c.held, c.kind+" "+c.fate
		switch {
		case len(c.billed) > 0:
			low = <-c.billed
			high = low
		case revoked:
			how = "revoked"
		case c.fate == "error":
			low, high = 0, 0
		case c.fate == "served" || c.fate == "left" && c.kind == "plain":
			t.Fatalf("call %s was not served: %v", c.id, c.err)
		}
		m.seen[how]++
		least[c.grant] += low
		most[c.grant] += high
	}
	for i, g := range m.grants {
		if m.spent[i] = must(m.Grants.Get(t.Context(), operator, g.Grant.ID)).Spent; m.spent[i] < least[i] || m.spent[i] > most[i] {
			t.Fatalf("grant %d has spent %s, want %s to %s", i, m.spent[i], least[i], most[i])
		}
	}
}

func (m *market) audit(t *rapid.T) {
	var total money.Amount
	for i, g := range m.grants {
		var held money.Amount
		for _, c := range m.open {
			if c.grant == i {
				held += c.held
			}
		}
		v := must(m.Grants.Get(t.Context(), operator, g.Grant.ID))
		if limit, capped := v.Limits.Cap(); v.Spent != m.spent[i] || v.Held != held || capped && v.Spent+v.Held > limit {
			t.Fatalf("grant %d of %s has spent %s and holds %s, want %s and %s", i, limit, v.Spent, v.Held, m.spent[i], held)
		}
		total += v.Spent + v.Held
	}
	booked := must(store.One[money.Amount](t.Context(), m.db, `SELECT COALESCE(SUM(spent + held), 0) FROM spend WHERE account LIKE 'credential %'`))
	if total > m.shared || booked != total {
		t.Fatalf("the grants took %s and the credential counts %s, of its %s", total, booked, m.shared)
	}
	if holds := must(store.One[int](t.Context(), m.db, `SELECT COUNT(*) FROM holds`)); holds != len(m.open) {
		t.Fatalf("%d holds for %d calls", holds, len(m.open))
	}
}

func TestSpendPlusReservationsNeverPassesACap(t *testing.T) {
	seen := map[string]int{}
	rapid.Check(t, func(rt *rapid.T) {
		m := &market{db: storetest.Open(t, ""), seen: seen}
		upstream := httptest.NewServer(m)
		defer upstream.Close()
		defer upstream.CloseClientConnections()
		m.host = upstream.Listener.Addr().String()
		m.boot(rt.Context())
		defer m.die()
		m.furnish(rt)
		for range 30 {
			switch step := rapid.Uint64().Draw(rt, "step") % 24; {
			case step < 11:
				m.start(rt)
			case step < 21:
				m.end(rt, func(*paidCall) bool { return rapid.Bool().Draw(rt, "ends") }, false)
			case step < 23:
				for _, c := range m.open {
					m.spent[c.grant] += c.held
					seen["crashed"]++
				}
				m.die()
				m.boot(rt.Context())
			default:
				last := len(m.grants) - 1
				check(m.Grants.Revoke(rt.Context(), operator, m.grants[last].Grant.ID, ""))
				m.end(rt, func(c *paidCall) bool { return c.grant == last }, true)
				m.mint(rt)
			}
			m.audit(rt)
		}
		m.end(rt, func(*paidCall) bool { return true }, false)
		m.audit(rt)
	})
	// Each kind of call with each of four fates, three refusals, a revocation and a crash.
	t.Log(seen)
	if !t.Failed() && len(seen) < 3*4+3+2 {
		t.Error("some outcomes never came up")
	}
}
