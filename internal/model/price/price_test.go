package price

import (
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestDatedNamesFindTheirFamilyAndNeverASibling(t *testing.T) {
	models := Models{}
	for _, p := range builtIn().Prices {
		models[p.Model] = p
		if p.check() != nil || p.Input == 0 || builtIn().Sources[p.Source] == "" {
			t.Errorf("a bad built-in price: %+v", p)
		}
	}
	for name, want := range map[string]string{
		"gpt-4o-2024-08-06": "gpt-4o", "gpt-4o-mini-2024-07-18": "gpt-4o-mini", "gpt-5.5-pro-2026-04-23": "gpt-5.5-pro",
		"claude-sonnet-4-5-20250929": "claude-sonnet-4-5", "claude-haiku-4-5@20251001": "claude-haiku-4-5", "claude-opus-5-latest": "claude-opus-5",
		"models/gemini-2.5-flash-001": "gemini-2.5-flash", "gemini-2.5-pro-preview-05-06": "gemini-2.5-pro",
		"gemini-2.5-flash-lite-preview-09-2025": "gemini-2.5-flash-lite", "gemini-embedding-001": "gemini-embedding-001",
		"gpt-5-pro": "", "gpt-5-pro-2025-10-06": "", "o3-pro": "", "gpt-4o-audio-preview": "", "gpt-4o-search-preview-2025-03-11": "", "gpt-5.7": "",
		"claude-opus-5-6": "", "claude-opus-5-10": "", "claude-opus-5-6-20270101": "", "gemini-2.5-flash-image": "", "mistral-large-2411": "", "ft:gpt-4o:acme": "", "": "",
	} {
		if p := models.Find(name); p == nil && want != "" || p != nil && p.Model != want {
			t.Errorf("%s found %+v, want %q", name, p, want)
		}
	}
}

func TestRatesChangeAboveTheThresholdAndOnTheAnnouncedDay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := Price{Rates: Rates{Input: 1}, Next: &Change{"2000-01-02", Rates{Input: 2}}, Above: &Tier{100, Rates{Input: 3}}}
		time.Sleep(24*time.Hour - 1)
		before := p.RatesFor(100).Input
		time.Sleep(time.Nanosecond)
		if before != 1 || p.RatesFor(100).Input != 2 || p.RatesFor(101).Input != 3 {
			t.Error(before, p.RatesFor(100), p.RatesFor(101))
		}
	})
}

func TestSetBeatsImportWhichBeatsBuiltIn(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, operator := t.Context(), identity.Actor{ID: identity.OperatorID}
		keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
		log := must(audit.Open(ctx, db, keys))
		defer log.Close()
		table := New(db, keys, log)
		at := func(model string, input money.Amount) *Price {
			return &Price{Provider: "openai", Model: model, Rates: Rates{Input: input}}
		}
		for _, step := range []struct {
			source     string
			give, want money.Amount
		}{{Imported, 1, 1}, {Imported, 2, 2}, {Set, 3, 3}, {Imported, 4, 3}, {Set, 5, 5}} {
			must(table.Store(ctx, operator, step.source, at("gpt-4o", step.give)))
			if p := must(table.Of(ctx, "openai")).Find("gpt-4o"); p.Input != step.want || p.MaxInputTokens != 128_000 {
				t.Errorf("after %+v: %+v", step, p)
			}
		}
		_, badName := table.Store(ctx, operator, Set, at("gpt-4o", 6), at("no good", 6))
		_, stranger := table.Store(ctx, identity.Actor{ID: "someone"}, Set, at("gpt-4o", 6))
		if badName == nil || stranger == nil || must(New(db, keys, log).Of(ctx, "openai"))["gpt-4o"].Input != 5 {
			t.Errorf("a refused change was saved: %v, %v", badName, stranger)
		}
	})
}

func TestLiteLLMsTableIsConverted(t *testing.T) {
	prices, skipped, err := FromLiteLLM(`{
		"claude-x": {"litellm_provider": "anthropic", "mode": "chat", "input_cost_per_token": 3e-06, "output_cost_per_token": 1.5e-05,
			"cache_read_input_token_cost": 3e-07, "cache_creation_input_token_cost": 3.75e-06, "cache_creation_input_token_cost_above_1hr": 6e-06,
			"input_cost_per_token_above_200k_tokens": 6e-06, "cache_read_input_token_cost_above_200k_tokens": 6e-07, "max_input_tokens": 1e6, "max_output_tokens": 64000},
		"e": {"litellm_provider": "openai", "mode": "embedding", "input_cost_per_token": 2.0000000000000002e-08},
		"g": {"litellm_provider": "gemini", "input_cost_per_token": 1e-06, "output_cost_per_token": 1e-06},
		"gemini/g": {"litellm_provider": "gemini", "input_cost_per_token": 1e-06, "output_cost_per_token": 2e-06},
		"together_ai/a/b": {"litellm_provider": "together_ai", "input_cost_per_token": 1e-06, "output_cost_per_token": 1e-06},
		"zero": {"litellm_provider": "openai", "mode": "chat", "input_cost_per_token": 0, "output_cost_per_token": 0},
		"image": {"litellm_provider": "openai", "mode": "image_generation", "input_cost_per_token": 1e-06, "output_cost_per_token": 1e-06},
		"sample_spec": {"litellm_provider": "one of many", "input_cost_per_token": "text"}, "odd": 7}`)
	want := `[{"provider":"anthropic","model":"claude-x","input":3,"output":15,"cacheRead":0.3,"cacheWrite":3.75,"cacheWrite1h":6,` +
		`"above":{"inputTokens":200000,"input":6,"output":15,"cacheRead":0.6},"maxInputTokens":1000000,"maxOutputTokens":64000},` +
		`{"provider":"openai","model":"e","input":0.02,"output":0},{"provider":"gemini","model":"g","input":1,"output":2},` +
		`{"provider":"together","model":"a/b","input":1,"output":1}]`
	if got := string(must(json.Marshal(prices))); got != want || skipped != 4 || err != nil {
		t.Errorf("%s, %d skipped, %v", got, skipped, err)
	}
	for _, text := range []string{``, `[]`, `{}`, `{"m":{"litellm_provider":"openai","input_cost_per_token":-1}}`} {
		if _, _, err := FromLiteLLM(text); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}
