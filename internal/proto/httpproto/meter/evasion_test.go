package meter

import (
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

func TestWhatARequestsSizeHidesOrOverstates(t *testing.T) {
	// A token costs one nano-dollar either way, so a worst case reads as a count.
	prices := price.Models{"m": {Rates: price.Rates{Input: million, Output: million}, MaxInputTokens: 900_000}}
	image := strings.Repeat("A", 500_000)
	for _, tc := range []struct {
		format, provider, body string
		least, most            money.Amount
	}{
		{"anthropic-messages", "anthropic", `"max_tokens":1,"messages":[{"role":"user","content":[{"type":"image","source":{"type":"base64","data":"` + image + `"}}]}]`, 50_000, 51_000},
		{"openai-chat", "xai", `"max_tokens":1`, 900_000, 901_000},
		{"openai-chat", "gemini", `"max_tokens":1,"extra_body":{"google":{"cached_content":"c"}}`, 900_000, 901_000},
		{"openai-responses", "openai", `"max_output_tokens":16,"tools":[{"type":"shell","environment":{"type":"local"}},{"type":"tool_search","execution":"client"}]`, 3000, 4000},
	} {
		r, err := Inspect(Call{Format: tc.format, Provider: tc.provider, Body: []byte(`{"model":"m",` + tc.body + `}`)})
		if err != nil {
			t.Fatal(err)
		}
		q, _ := r.Quote(prices)
		if worst, _ := q.Worst(money.Max); worst < tc.least || worst > tc.most || r.Unbounded != "" {
			t.Errorf("%.80s: %d tokens, unbounded %q", tc.body, worst, r.Unbounded)
		}
	}
}

func TestAFieldMaskCannotHideUsage(t *testing.T) {
	for query, refused := range map[string]bool{"alt=sse": false, "fields=candidates": true, "alt=sse&%24Fields=x": true, "alt=proto": true} {
		_, err := Inspect(Call{Format: "gemini-generate", Path: "/v1beta/models/m:generateContent", Query: query, Body: []byte(`{}`)})
		if fault.Is(err, fault.PolicyViolation) != refused {
			t.Errorf("%s: %v", query, err)
		}
	}
}

func TestADecoyModelDoesNotCount(t *testing.T) {
	decoy := Call{Path: "/v1/batches", Query: "model=m", Body: []byte(`{"model_id":"m","input_file_id":"f"}`)}
	for place, named := range map[string]bool{"": false, "model": false, "path": false, "model_id": true, "?model": true} {
		if NamesModel(decoy, place) != named {
			t.Errorf("at %q it should be %t", place, named)
		}
	}
}

func TestAnEndlessListIsRefused(t *testing.T) {
	call := Call{Format: "openai-chat", Body: []byte(`{"model":"m","models":[` + strings.Repeat("1,", maxItems) + `1]}`)}
	_, inspected := Inspect(call)
	if _, listed := Models(call); !fault.Is(inspected, fault.TooLarge) || !fault.Is(listed, fault.TooLarge) {
		t.Errorf("got %v and %v", inspected, listed)
	}
}
