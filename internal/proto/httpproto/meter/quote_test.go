package meter

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/keyvalet/keyvalet/internal/base/money"
)

// callOf asks for the model m.
func callOf(format, fields string) Call {
	return Call{Format: format, Provider: "openai", Path: "/v1/models/m:generateContent", Body: []byte(`{"model":"m",` + fields + `}`)}
}

func quote(c Call) (*Quote, error) {
	r, err := Inspect(c)
	if err != nil {
		return nil, err
	}
	return r.Quote(table)
}

func quoted(t rapid.TB, format, fields string) *Quote {
	q, err := quote(callOf(format, fields))
	if err != nil {
		t.Fatalf("%s: %v", fields, err)
	}
	return q
}

func user(part string) string { return `"messages":[{"role":"user","content":[` + part + `]}]` }

var capOfTen = map[string]string{
	chat: `"max_tokens":10,`, responses: `"max_output_tokens":10,`, messages: `"max_tokens":10,`, generate: `"generationConfig":{"maxOutputTokens":10},`,
}

func TestWorstCaseCountsEveryMultiplier(t *testing.T) {
	for _, tc := range []struct {
		format, fields string
		// perByte is the cost of each of the request's bytes, and rest all else.
		perByte, rest money.Amount
	}{
		{chat, `"max_tokens":10`, 25, 1000},
		{chat, `"max_tokens":10,"max_completion_tokens":20`, 25, 2000},
		{chat, `"max_tokens":null`, 25, 800_000},
		{chat, `"max_tokens":10,"n":3`, 25, 3000},
		{chat, `"max_tokens":10,"service_tier":"priority"`, 50, 2000},
		{chat, `"max_tokens":10,"service_tier":"flex"`, 25, 1000},
		{chat, `"max_tokens":10,"prediction":{"content":"123456"}`, 25, 3000},
		{chat, `"max_tokens":10,"models":["dear"]`, 250, 10_000},
		{chat, `"max_tokens":10,"tools":[{"type":"function"}]`, 25, 1000 + 25*1024},
		{chat, `"max_tokens":10,` + user(`{"type":"image_url","image_url":{"url":"data:image/png;base64,AA"}}`), 25, 1000 + 25*money.Amount(50_000-len("data:image/png;base64,AA"))},
		{chat, `"max_tokens":10,` + user(`{"type":"text","text":"`+strings.Repeat("x", 200_000)+`"}`), 50, 2000},
		{responses, `"max_output_tokens":16,"service_tier":"fast"`, 50, 3200},
		{embeddings, `"input":["a","b"]`, 20, 0},
		{messages, `"max_tokens":0`, 20, 0},
		{messages, `"max_tokens":10,"cache_control":{"type":"ephemeral"}`, 25, 1000},
		{messages, `"max_tokens":10,` + user(`{"type":"text","cache_control":{"ttl":"1h"}}`), 40, 1000},
		{messages, `"max_tokens":10,"inference_geo":"us"`, 22, 1100},
		{messages, `"max_tokens":10,"inference_geo":"us","speed":"fast"`, 44, 2200},
		{messages, `"max_tokens":10,"fallbacks":[{"model":"dear","max_tokens":30,"speed":"fast"}]`, 2 * 2 * 200, 2 * 2 * 30_000},
		{generate, `"generationConfig":{"maxOutputTokens":10,"candidateCount":2,"thinkingConfig":{"thinkingBudget":5}}`, 20, 3000},
		{generate, `"generation_config":{"max_output_tokens":10,"candidate_count":2},"service_tier":"priority"`, 40, 4000},
	} {
		q := quoted(t, tc.format, tc.fields)
		want := (tc.perByte*money.Amount(len(q.Body)) + tc.rest) * micro
		if got, _ := q.Worst(money.Max); got != want || q.Unbounded != "" {
			t.Errorf("%s %.100s: %s %s, want %s", tc.format, tc.fields, got, q.Unbounded, want)
		}
	}
}

func TestReferencedInputCountsAsTheWholeContext(t *testing.T) {
	for format, all := range map[string][]string{
		chat: {user(`{"type":"image_url","image_url":{"url":"https://example.com/a"}}`), user(`{"type":"file","file":{"file_id":"f"}}`), user(`{"type":"input_audio"}`)},
		responses: {
			`"previous_response_id":"r"`, `"conversation":"c"`, `"input":[{"type":"item_reference","id":"i"}]`, `"input":[{"id":"i"}]`,
			`"input":[{"role":"user","content":[{"type":"input_file","file_url":"u"}]}]`, `"input":[{"type":"function_call_output","output":[{"type":"input_image","file_id":"f"}]}]`,
		},
		messages: {user(`{"type":"image","source":{"type":"url"}}`), user(`{"type":"tool_result","content":[{"type":"document","source":{"type":"file"}}]}`)},
		generate: {`"cachedContent":"c"`, `"cached_content":"c"`, `"contents":[{"parts":[{"fileData":{"fileUri":"u"}}]}]`, `"system_instruction":{"parts":{"file_data":{}}}`},
	} {
		want := (400_000*map[string]money.Amount{chat: 50, responses: 50, messages: 40, generate: 40}[format] + 2000) * micro
		for _, fields := range all {
			if got, _ := quoted(t, format, capOfTen[format]+fields).Worst(money.Max); got != want {
				t.Errorf("%s %s: %s, want %s", format, fields, got, want)
			}
		}
	}
}

func TestWorkAtTheProviderIsUnbounded(t *testing.T) {
	tools := func(shape, names string) (all []string) {
		for name := range strings.FieldsSeq(names) {
			all = append(all, `"tools":[`+fmt.Sprintf(shape, name)+`]`)
		}
		return all
	}
	for format, all := range map[string][]string{
		chat: {`"web_search_options":{}`, `"modalities":["text","audio"]`, `"service_tier":"scale"`, `"plugins":[{"id":"web"}]`, `"search_parameters":{}`, `"models":["m:online"]`, `"models":["groq/compound-mini"]`},
		responses: append(tools(`{"type":%q}`, "web_search web_search_preview file_search code_interpreter image_generation mcp shell x_search"),
			`"input":[{"type":"additional_tools","role":"developer","tools":[{"type":"web_search"}]}]`,
			`"background":true`, `"prompt":{"id":"p"}`, `"service_tier":"ultrafast"`, `"reasoning":{"mode":"pro"}`, `"context_management":[{}]`),
		messages: append(tools(`{"type":"%s_20260101"}`, "web_search web_fetch code_execution advisor"),
			`"container":"c"`, `"mcp_servers":[{}]`, `"context_management":{"edits":[{"type":"compact_20260112"}]}`, `"fallbacks":"default"`),
		generate: append(tools(`{%q:{}}`, "googleSearch google_search googleMaps urlContext codeExecution fileSearch mcpServers"), `"generationConfig":{"responseModalities":["IMAGE"]}`),
	} {
		for _, fields := range all {
			if r, err := Inspect(callOf(format, fields)); err != nil || r.Unbounded == "" {
				t.Errorf("%s %s is bounded: %v", format, fields, err)
			}
		}
	}
	if quoted(t, responses, `"models":["unsized"],"conversation":"c"`).Unbounded == "" {
		t.Error("a context of unknown size is bounded")
	}
}

func TestWhatCannotBePricedIsRefused(t *testing.T) {
	for _, fields := range []string{
		`"max_tokens":1,"max_tokens":9`, `"MAX_TOKENS":9`, `"max\u005ftokens":9`, `"max_tokens":-1`, `"max_tokens":0`, `"max_tokens":"9"`, `"n":1.5`, `"n":1e30`,
		`"stream":"true"`, `"stream":true,"stream_options":[]`, `"models":["unknown"]`, `"n":1}{"n":9`,
	} {
		if _, err := quote(callOf(chat, fields)); err == nil {
			t.Errorf("%s was priced", fields)
		}
	}
}

func TestACapIsChosenOrAdvisedToFitWhatIsLeft(t *testing.T) {
	q := quoted(t, messages, `"max_tokens":500`)
	if _, advice := q.Worst((20*money.Amount(len(q.Body)) + 4299) * micro); !strings.Contains(advice, " 42 tokens") || q.AddedCap != 0 {
		t.Errorf("%q, added %d", advice, q.AddedCap)
	}
	q = quoted(t, generate, `"contents":[]`)
	for left, want := range map[money.Amount]int64{0: 16, 4299: 42, 4300: 43, 1e9: 8000} {
		q.Worst((20*money.Amount(len(q.Body)) + left) * micro)
		if q.AddedCap != want {
			t.Errorf("with %d left: a cap of %d, want %d", left, q.AddedCap, want)
		}
	}
}

func TestUsageWithinARequestsBoundsNeverCostsMoreThanItsQuote(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		upTo := func(n int) int { return n - rapid.IntRange(0, n).Draw(t, "short of the bound") }
		pick := func(from ...string) string { return rapid.SampledFrom(from).Draw(t, "option") }
		format, limit, n := pick(messages, chat, generate), rapid.IntRange(1, 5000).Draw(t, "cap"), rapid.IntRange(1, 3).Draw(t, "choices or attempts")
		text := `"padding":"` + strings.Repeat("x", rapid.SampledFrom([]int{0, 0, 0, 900, 900, 900, 110_000, 210_000}).Draw(t, "size")) + `"`
		in, tier := upTo(len(text)), pick("standard", "priority", "flex")
		cached := rapid.IntRange(0, in).Draw(t, "cached")
		var fields, answer string
		switch format {
		case chat:
			fields = fmt.Sprintf(`"max_tokens":%d,"n":%d,"service_tier":%q`, limit, n, tier)
			answer = fmt.Sprintf(`{"service_tier":%q,"usage":{"prompt_tokens":%d,"completion_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d,"cache_write_tokens":%d}}}`,
				pick(tier, "default"), in, upTo(limit*n), cached, upTo(in-cached))
		case generate:
			fields = fmt.Sprintf(`"generationConfig":{"maxOutputTokens":%d,"candidateCount":%d,"thinkingConfig":{"thinkingBudget":64}},"serviceTier":%q`, limit, n, tier)
			answer = fmt.Sprintf(`{"usageMetadata":{"promptTokenCount":%d,"cachedContentTokenCount":%d,"candidatesTokenCount":%d,"thoughtsTokenCount":%d}}`, in, cached, upTo(limit*n), upTo(64*n))
		case messages:
			speed, geo, ttl, written := pick("standard", "fast"), pick("global", "us"), pick("5m", "1h"), upTo(in-cached)
			fields = fmt.Sprintf(`"max_tokens":%d,"speed":%q,"inference_geo":%q,"cache_control":{"ttl":%q},"fallbacks":[%s]`,
				limit, speed, geo, ttl, strings.Join(slices.Repeat([]string{`{"model":"` + pick("dear", "unsized") + `"}`}, n-1), ","))
			step := fmt.Sprintf(`"input_tokens":%d,"cache_read_input_tokens":%d,"cache_creation_input_tokens":%d,"cache_creation":{"ephemeral_%s_input_tokens":%[3]d},"output_tokens":%[5]d`,
				in-cached-written, cached, written, ttl, upTo(limit))
			answer = fmt.Sprintf(`{"usage":{%s,"speed":%q,"inference_geo":%q,"iterations":[{%s}]}}`, step, speed, geo, strings.Join(slices.Repeat([]string{step}, n), "},{"))
		}
		q := quoted(t, format, fields+","+text)
		worst, _ := q.Worst(money.Max)
		if c := charged(format, false, strings.NewReader(answer), Outcome{Quote: q, Reserved: worst, Complete: true}); c.Cost > worst || c.Estimated {
			t.Fatalf("%s\n%s\n%+v, quoted %s", fields, answer, c, worst)
		}
	})
}

func TestRewriteAddsOnlyACapAndARequestForUsage(t *testing.T) {
	for _, tc := range []struct{ format, provider, fields, want string }{
		{chat, "openai", ` "max_tokens" : 5, "x": 1.0e0`, ` "max_tokens" : 5, "x": 1.0e0`},
		{chat, "openai", `"stream":true`, `"stream":true,"max_completion_tokens":8000,"stream_options":{"include_usage":true}`},
		{chat, "groq", `"max_tokens":null,"stream":true,"stream_options":null`, `"max_tokens":8000,"stream":true,"stream_options":{"include_usage":true}`},
		{chat, "openai", `"max_tokens":5,"stream":true,"stream_options":{"include_usage":false,"x":1}`, `"max_tokens":5,"stream":true,"stream_options":{"include_usage":true,"x":1}`},
		{chat, "mistral", `"max_completion_tokens":5,"stream":true`, `"max_completion_tokens":5,"stream":true,"max_tokens":5`},
		{responses, "openai", `"stream":true`, `"stream":true,"max_output_tokens":8000`},
		{embeddings, "openai", `"input":"a"`, `"input":"a"`},
		{generate, "gemini", `"contents":[]`, `"contents":[],"generationConfig":{"maxOutputTokens":8000}`},
		{generate, "gemini", `"generation_config":{"max_output_tokens":null}`, `"generation_config":{"max_output_tokens":8000}`},
	} {
		c := callOf(tc.format, tc.fields)
		c.Provider = tc.provider
		q, err := quote(c)
		if err != nil {
			t.Fatal(err)
		}
		q.Worst(money.Max)
		if got := string(q.Rewrite(q.AddedCap)); got != string(callOf("", tc.want).Body) || q.HidesUsage != strings.Contains(tc.want, "include_usage") {
			t.Errorf("%s became %s", tc.fields, got)
		}
	}
}

func TestModelsAreFoundWhereverACallNamesThem(t *testing.T) {
	const form, parts = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
	part := func(name string) string { return "--b\r\nContent-Disposition: form-data; " + name + "\r\n\r\na\r\n" }
	for _, tc := range []struct{ path, query, kind, body, want string }{
		{path: "/v1beta/models/a:streamGenerateContent", want: "a"},
		{path: "/openai/deployments/a/chat/completions", body: `{"model":"b"}`, want: "a b"},
		{path: "/model/a%3A0/invoke", want: "a:0"},
		{query: "x=1&mod%65l=a;model=b", want: "a b"},
		{kind: form, body: "model_id=a", want: "a"},
		{kind: form, body: `{"model":"a"}`, want: "a"},
		{kind: parts, body: part(`name="file"`) + part(`name="model"`) + "--b--", want: "a"},
		{body: `{"model":"a","models":["b"],"fallbacks":[{"model":"c"}],"tools":[{"model":"d"}],"metadata":{"model":"e"}}`, want: "a b c d"},
		{body: `{"requests":[{"params":{"model":"a"}}],"session":{"audio":{"input":{"transcription":{"model":"b"}}}}}`, want: "a b"},
		{body: `{"model":"a","model":"b"}`, want: "refused"},
		{body: `{"Model":"a"}`, want: "refused"},
		{kind: "application/json; charset=utf-16", body: `{}`, want: "refused"},
		{kind: parts, body: part(`name="model"`), want: "refused"},
		{kind: parts, body: part(`name="x"; name*=utf-8''model`) + "--b--", want: "refused"},
	} {
		found, err := Models(Call{Path: tc.path, Query: tc.query, ContentType: tc.kind, Body: []byte(tc.body)})
		slices.Sort(found)
		if err != nil {
			found = []string{"refused"}
		}
		if got := strings.Join(found, " "); got != tc.want {
			t.Errorf("%+v: %s, %v", tc, got, err)
		}
	}
}
